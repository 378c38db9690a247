//! What a member tells of itself, as the tools that people use see it.

mod jaeger;
mod logs;
mod metrics;
mod page;
mod prometheus;
mod push;

use std::path::{Path, PathBuf};

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}
