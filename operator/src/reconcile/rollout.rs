//! Where the StatefulSet's own controller would lose the cache or get stuck. Pure.

use super::core_pod::CorePod;

/// The StatefulSet's size. It stays put while the only members that hold the cache are ones that would go.
pub fn replicas(wanted: i32, current: i32, pods: &[CorePod]) -> i32 {
    let mut holders = pods.iter().filter(|pod| pod.holds_cache).peekable();
    let would_lose = wanted > 0 && holders.peek().is_some() && holders.all(|pod| pod.ordinal >= wanted);
    if would_lose { wanted.max(current) } else { wanted }
}

/// The outdated pods to delete now, because a rolling update would wait on them for ever.
pub fn replacements(replicas: i32, pods: &[CorePod]) -> Vec<&CorePod> {
    let wanted = || pods.iter().filter(|pod| pod.ordinal < replicas);
    // A template that is seen to fail must not spread.
    if wanted().any(|pod| !pod.outdated && pod.obstacle.is_some()) {
        return Vec::new();
    }
    let outdated = || wanted().filter(|pod| pod.outdated && !pod.terminating);
    let empty: Vec<_> = outdated().filter(|pod| !pod.holds_cache && pod.obstacle.is_some()).collect();
    if !empty.is_empty() {
        return empty;
    }
    // Kubernetes tries to add a new claim to a running pod, fails, and gets no further than the lowest such pod.
    let blocking = outdated().find(|pod| !pod.ready || pod.lacks_claim);
    let others_are_sound = |chosen: &&CorePod| {
        let sound = |pod: &&CorePod| pod.holds_cache && (pod.ready || pod.outdated);
        let others = wanted().filter(|pod| pod.ordinal != chosen.ordinal).filter(sound).count();
        usize::try_from(replicas) == Ok(others + 1)
    };
    blocking.filter(others_are_sound).into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One word for each pod: `ready`, `joining`, `stuck`, or `unready` for a member beside a broken
    /// application; `old-` before it for an outdated one.
    fn pods(words: &str) -> Vec<CorePod> {
        let pod = |(ordinal, word): (i32, &str)| {
            let state = word.trim_start_matches("old-");
            CorePod {
                ordinal,
                outdated: state != word,
                ready: state == "ready",
                holds_cache: state.ends_with("ready"),
                obstacle: (state == "stuck").then(String::new),
                ..CorePod::default()
            }
        };
        (0..).zip(words.split(' ')).map(pod).collect()
    }

    fn replaced(pods: &[CorePod]) -> Vec<i32> {
        replacements(3, pods).iter().map(|pod| pod.ordinal).collect()
    }

    #[test]
    fn scaling_down_waits_until_a_member_that_stays_holds_the_cache() {
        assert_eq!(replicas(1, 3, &pods("joining ready ready")), 3);
        assert_eq!(replicas(1, 3, &pods("ready joining ready")), 1);
        assert_eq!(replicas(1, 3, &pods("stuck stuck stuck")), 1);
        assert_eq!(replicas(0, 3, &pods("joining ready ready")), 0);
        assert_eq!(replicas(5, 3, &pods("joining ready ready")), 5);
    }

    #[test]
    fn only_pods_that_block_a_sound_update_are_replaced() {
        for (words, expected) in [
            ("old-ready old-ready old-ready", &[][..]),
            ("old-ready old-ready stuck", &[]),
            ("old-stuck old-ready stuck", &[]),
            ("ready ready old-stuck", &[2]),
            ("old-stuck old-stuck old-stuck", &[0, 1, 2]),
            ("old-stuck old-stuck joining", &[0, 1]),
            ("ready ready old-joining", &[2]),
            ("old-unready old-unready old-unready", &[0]),
            ("joining old-unready old-unready", &[]),
            ("unready old-unready old-unready", &[]),
            ("ready old-unready", &[]),
        ] {
            assert_eq!(replaced(&pods(words)), expected, "{words}");
        }
    }

    #[test]
    fn pods_from_before_persistence_go_one_at_a_time_from_the_lowest() {
        let lacking = |words| {
            Vec::from_iter(pods(words).into_iter().map(|pod| CorePod { lacks_claim: pod.outdated, ..pod }))
        };
        assert_eq!(replaced(&lacking("ready old-ready old-ready")), [1]);
        assert!(replaced(&lacking("joining old-ready old-ready")).is_empty());
    }
}
