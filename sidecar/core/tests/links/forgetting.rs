//! Links between caches that have forgotten deletes and evictions.

use std::time::Duration;

use covey_core::Body;

use crate::world::{GRACE, World, value};

/// Long enough for an automatic sync to compare everything again.
const MANY_SYNCS: Duration = Duration::from_secs(60);

#[test]
fn a_first_sync_brings_old_versions_to_every_member_also_one_that_is_away() {
    for edge in [false, true] {
        let mut world = World::new(1);
        let (old, new) = (
            world.cache(2, |_| {}),
            world.cache(3, |config| (config.edge, config.log_size) = (edge, Some(100))),
        );
        world.fill(old, "k/", 500, 10);
        let written = world.entries(old);
        world.raise_floors(new);
        world.caches[new].away = Some(2);
        world.link(old, new, "k/");
        world.link(new, old, "k/");
        world.pass(MANY_SYNCS);
        world.caches[new].away = None;
        world.pass(MANY_SYNCS);
        assert_eq!((world.entries(old), world.entries(new)), (written.clone(), written));
    }
}

#[test]
fn what_the_sink_deleted_and_forgot_comes_back_only_by_a_backfill() {
    let mut world = World::new(2);
    let (source, sink) = (world.cache(2, |_| {}), world.cache(2, |_| {}));
    let link = world.link(source, sink, "k/");
    world.fill(source, "k/", 50, 10);
    world.sync();
    world.delete(sink, "k/7");
    world.write(sink, 1, "k/2", Body::DeadPrefix);
    world.forget(sink);
    for member in 0..2 {
        world.caches[sink].restart(member, world.now, &mut world.dice);
        world.pass(MANY_SYNCS);
    }
    assert_eq!(world.entries(sink).len(), 38);

    world.backfill(link, "k/2");
    world.sync();
    assert_eq!((world.entries(sink).len(), world.entries(sink).get("k/7")), (49, None));
}

#[test]
fn a_source_remembers_deletes_for_a_sink_that_is_cut_off() {
    let mut world = World::new(3);
    let (source, sink) = (world.cache(2, |config| config.log_size = Some(10)), world.cache(2, |_| {}));
    let link = world.link(source, sink, "k/");
    world.fill(source, "k/", 50, 10);
    world.sync();
    world.links[link].is_cut = true;
    (0..30).for_each(|index| world.delete(source, &format!("k/{index}")));
    world.pass(20 * GRACE);
    assert_eq!(world.caches[source].members[1].node.borrow().gauges().dead_entries, 30);
    world.links[link].is_cut = false;
    world.sync();
    assert_eq!(world.entries(sink), world.entries(source));
    world.forget(source);
}

#[test]
fn a_delete_that_was_forgotten_before_it_could_cross_takes_effect_and_is_not_undone() {
    let mut world = World::new(4);
    let [a, b] = [(); 2].map(|()| world.cache(2, |config| config.tombstone_retention = 5 * GRACE));
    let links = [world.link(a, b, "k/"), world.link(b, a, "k/")];
    world.fill(a, "k/", 50, 10);
    world.sync();
    world.write(a, 0, "k/since-the-sync", value(b"v"));
    world.pass(Duration::from_millis(400));
    links.iter().for_each(|link| world.links[*link].is_cut = true);
    assert_eq!(world.entries(b).len(), 51);
    world.delete(a, "k/7");
    world.delete(a, "k/since-the-sync");
    world.write(b, 0, "k/meanwhile", value(b"v"));
    world.forget(a);
    links.iter().for_each(|link| world.links[*link].is_cut = false);
    world.pass(MANY_SYNCS);
    let entries = world.entries(a);
    assert_eq!((entries.len(), entries.get("k/7"), entries.get("k/since-the-sync")), (50, None, None));
    assert_eq!(world.entries(b), entries);
}

#[test]
fn a_smaller_cache_evicts_for_itself_and_stops_fetching() {
    let mut world = World::new(5);
    let (large, small) = (world.cache(2, |_| {}), world.cache(2, |config| config.max_memory = 1 << 20));
    world.fill(large, "k/old/", 3000, 500);
    let [down, _] = [world.link(large, small, "k/"), world.link(small, large, "k/")];
    world.fill(large, "k/new/", 3000, 500);
    world.sync();
    world.sync();
    let fetched = world.links[down].values.get();
    world.forget(small);
    world.pass(MANY_SYNCS);
    assert_eq!(world.links[down].values.get(), fetched);
    assert_eq!(world.entries(large).len(), 6000);
    assert!((500..2000).contains(&world.entries(small).len()));
}

#[test]
fn a_value_that_was_replaced_and_then_evicted_does_not_stay_at_the_sink() {
    let mut world = World::new(6);
    let (source, sink) = (world.cache(1, |config| config.max_memory = 1 << 20), world.cache(2, |_| {}));
    let link = world.link(source, sink, "k/");
    world.fill(source, "k/", 2, 10);
    world.sync();
    world.links[link].is_cut = true;
    world.write(source, 0, "k/0", value(b"newer"));
    world.fill(source, "other/", 300, 5000);
    assert!(!world.entries(source).keys().any(|key| key.starts_with("k/")));
    world.links[link].is_cut = false;
    world.sync();
    assert_eq!(world.entries(sink).keys().collect::<Vec<_>>(), ["k/1"]);
}

#[test]
fn old_versions_that_overflow_the_backlog_still_go_down_a_chain() {
    let mut world = World::new(7);
    let [first, second, third] = [(); 3].map(|()| world.cache(2, |config| config.log_size = Some(200)));
    world.fill(first, "k/", 1000, 10);
    let down = world.link(second, third, "k/");
    world.raise_floors(third);
    world.links[down].is_slow = true;
    world.link(first, second, "k/");
    world
        .until("the first sync", |world| world.caches[second].entries().is_some_and(|all| all.len() == 1000));
    world.links[down].is_slow = false;
    world.pass(MANY_SYNCS);
    assert!(world.links[down].overflowed > 0);
    assert_eq!(world.entries(third).len(), 1000);
}
