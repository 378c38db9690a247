//! `covey`: a member of a replicated cache, and the command line that talks to one.

mod access;
mod allocator;
mod budget;
mod cache;
mod cli;
mod container;
mod descriptors;
mod dialect;
mod discovery;
mod disk;
mod grpc;
mod http;
mod hub;
mod inode;
mod link;
mod listener;
mod member;
mod ops;
mod peer;
mod reload;
mod resp;
mod serve;
mod telemetry;
mod tls;
mod turns;

fn main() -> std::process::ExitCode {
    allocator::configure();
    covey_process::prepare();
    cli::main()
}
