//! The measurements. Each group starts its own servers, so any of them can run alone.

mod api;
mod atomic;
mod bootstrap;
mod collections;
mod disk;
mod edges;
mod eviction;
mod hot_edges;
mod lag;
mod links;
mod memory;
mod repair;
mod requests;
mod stalls;
mod telemetry;
mod ten_million;

use anyhow::Result;
use futures::future::LocalBoxFuture;

use crate::report::Report;

#[derive(Debug)]
pub struct Group {
    pub name: &'static str,
    pub run: fn(&mut Report) -> LocalBoxFuture<Result<()>>,
    pub by_default: bool,
}

macro_rules! group {
    ($name:literal, $run:path) => {
        Group { name: $name, run: |report| Box::pin($run(report)), by_default: true }
    };
}

pub const GROUPS: &[Group] = &[
    group!("http", requests::http),
    group!("pipeline", requests::pipeline),
    group!("redis-benchmark", requests::redis_benchmark),
    group!("replicated", requests::replicated),
    group!("incr", atomic::run),
    group!("collection-reads", collections::reads),
    group!("collection-writes", collections::writes),
    group!("lag", lag::run),
    group!("bootstrap", bootstrap::run),
    group!("repair", repair::run),
    group!("links", links::run),
    group!("stalls", stalls::run),
    group!("memory", memory::per_key),
    group!("limit", memory::under_a_limit),
    group!("eviction", eviction::run),
    group!("disk", disk::run),
    group!("edges", edges::run),
    group!("hot-edge", hot_edges::single),
    Group { by_default: false, ..group!("hot-fleet", hot_edges::fleet) },
    group!("scan", api::scan),
    group!("watchers", api::watchers),
    group!("batch", api::batch),
    group!("patch", api::patch),
    group!("telemetry", telemetry::run),
    Group { by_default: false, ..group!("ten-million", ten_million::run) },
];
