//! What the operator reports. Reasons are part of the API: add to them, never rename one.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The observed state of the cache.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct CacheStatus {
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// The number of core pods.
    pub replicas: i32,
    /// The number of core pods that are Ready.
    pub ready_replicas: i32,
    /// The label selector of the core pods, for autoscalers.
    pub selector: String,
    /// The member that fills new members.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leader: Option<String>,
    /// The live entries on the leader.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entries: Option<i64>,
    /// The bytes that the leader counts against maxMemory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory_bytes: Option<i64>,
    /// Whether the Ready core members held the same entries when they were last compared.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub members_agree: Option<bool>,
    /// Whether the members' image has hot edges. Unset until a member of that image has answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hot_edges_supported: Option<bool>,
    /// The core members.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<MemberStatus>,
    /// Ready, Progressing and Degraded.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

impl CacheStatus {
    pub fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == kind)
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct MemberStatus {
    /// The pod's name.
    pub name: String,
    /// Pending until its container runs, then Joining, Ready and Leaving (also once it has left). Unreachable if it runs and does not answer the operator.
    pub state: MemberState,
    /// What the member is waiting for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// The version of Covey that it runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
    /// Its live entries.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entries: Option<i64>,
    /// The bytes that it counts against maxMemory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory_bytes: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum MemberState {
    Pending,
    Joining,
    Ready,
    Leaving,
    Unreachable,
}

/// Why a condition has its status.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    MembersReady,
    ScaledToZero,
    Creating,
    Scaling,
    RollingUpdate,
    GrowingVolumes,
    Stable,
    Healthy,
    InvalidSpec,
    NameConflict,
    SecretUnusable,
    ApplyFailed,
    MemberStuck,
    MembersUnavailable,
    VolumeNotGrown,
    Connecting,
    Syncing,
    Following,
    Suspended,
}

impl std::fmt::Display for Reason {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Debug::fmt(self, f)
    }
}
