//! `covey`: a member of a replicated cache, and the command line that talks to one.

mod access;
mod allocator;
mod budget;
mod cache;
mod cli;
mod container;
mod crypto;
mod dialect;
mod discovery;
mod disk;
mod grpc;
mod http;
mod hub;
mod link;
mod listener;
mod member;
mod ops;
mod panics;
mod peer;
mod reload;
mod resp;
mod serve;
mod telemetry;
mod tls;

fn main() -> std::process::ExitCode {
    allocator::configure();
    panics::make_fatal();
    cli::main()
}
