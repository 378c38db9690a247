//! Generates the wire types, without a system `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(["peer.proto", "feed.proto", "board.proto"], ["proto"])?;
    Ok(prost_build::Config::new().bytes(["."]).btree_map(["."]).compile_fds(descriptors)?)
}
