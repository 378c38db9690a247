//! Covey on a real Kubernetes, driven with kubectl and helm as a user would.
//!
//! The tests install and uninstall the chart, so they touch only the cluster that `COVEY_TEST_KUBECONFIG`
//! names. `e2e/cluster/README.md` says how to run them.

mod admission;
mod buffers;
mod chart;
mod footprint;
mod hot_edges;
mod injection;
mod links;
mod main_job;
mod operator;
mod persistence;
mod placement;
mod reconciling;
mod restoring;
mod rig;
mod rollouts;
mod security;
