use std::collections::BTreeMap;

use rand::prelude::*;

use super::*;

fn applied(base: &[u8], rewrite: Rewrite) -> Vec<u8> {
    match rewrite {
        Rewrite::Same => base.into(),
        Rewrite::Empty => Vec::new(),
        Rewrite::Edited(edit) => edit.apply(base).unwrap(),
    }
}

fn rescored(base: &[u8], members: &BTreeMap<Vec<u8>, Option<f64>>) -> Rewrite {
    Collection::of(base, Kind::Sorted).rescore(members.iter().map(|(member, score)| (&member[..], *score)))
}

fn sorted_set(len: u32) -> Vec<u8> {
    let members = (0..len).map(|n| (format!("member:{n}").into_bytes(), Some(n.into())));
    applied(&[], rescored(&[], &members.collect()))
}

#[test]
fn a_list_follows_a_vector_through_growth_and_shrinking() {
    let mut random = StdRng::seed_from_u64(1);
    let (mut bytes, mut model) = (Vec::new(), Vec::<Vec<u8>>::new());
    for step in 0..120 {
        let fresh: Vec<_> = (0..random.random_range(0..if step < 60 { 90 } else { 3 }))
            .map(|_| vec![random.random(); *[0, 1, 5, 127, 128].choose(&mut random).unwrap()])
            .collect();
        let (at, start) = (random.random_range(0..=model.len()), random.random_range(0..=model.len()));
        let gone = start..model.len().min(start + random.random_range(0..if step < 60 { 9 } else { 400 }));
        let mut changes = Changes::removing(gone.clone());
        fresh.iter().for_each(|element| changes.insert(at, (element, &[])));
        bytes = applied(&bytes, Collection::of(&bytes, Kind::List).change(changes));

        let kept =
            |part: std::ops::Range<usize>| part.filter(|at| !gone.contains(at)).map(|at| model[at].clone());
        model = kept(0..at).chain(fresh).chain(kept(at..model.len())).collect();
        let list = Collection::of(&bytes, Kind::List).elements;
        assert!(list.iter().map(|(element, _)| element).eq(model.iter().map(Vec::as_slice)), "step {step}");
        assert_eq!(list.get(at).map(|(element, _)| element), model.get(at).map(Vec::as_slice));
    }
}

#[test]
fn a_sorted_set_follows_a_map() {
    let mut random = StdRng::seed_from_u64(2);
    let (mut bytes, mut model) = (Vec::new(), BTreeMap::new());
    for _ in 0..25 {
        let mut change = || {
            let score = random.random_bool(0.8).then(|| f64::from(random.random_range(-40..40)) / 4.0);
            (random.random_range(0..2500).to_string().into_bytes(), score)
        };
        let changes: BTreeMap<_, _> = (0..150).map(|_| change()).collect();
        bytes = applied(&bytes, rescored(&bytes, &changes));
        model.extend(changes);
        model.retain(|_, score| score.is_some());
        let mut expected: Vec<_> =
            model.iter().map(|(member, score)| (score.unwrap(), &member[..])).collect();
        expected.sort_by(|a, b| a.partial_cmp(b).unwrap());
        let ranks = Collection::of(&bytes, Kind::Sorted).ranks;
        assert!(ranks.iter().map(|(score, member)| (Score::read(score), member)).eq(expected));
    }
    assert!(is_sound(Kind::Sorted, &bytes));
}

#[test]
fn the_edit_for_one_element_of_ten_thousand_carries_under_400_bytes() {
    let base = sorted_set(10_000);
    for n in (0..10_000).step_by(97) {
        for (member, score) in [(format!("member:{n}"), None), (format!("member:{n}x"), Some(f64::from(n)))] {
            let Rewrite::Edited(edit) = rescored(&base, &[(member.into(), score)].into()) else { panic!() };
            // What an edit carries is what stays the same on any base.
            let [a, b] = [0, 1].map(|byte| edit.apply(&vec![byte; base.len()]).unwrap());
            let carried = a.iter().zip(&b).filter(|(a, b)| a == b).count();
            assert!(carried < 400, "{carried}");
        }
    }
}

#[test]
fn the_layout_is_that_of_version_1() {
    let expected = b"\x0e\0\0\0\0\x01\x02ab\x08\xbf\xf8\0\0\0\0\0\0\0\x01\x08\xbf\xf8\0\0\0\0\0\0\x02ab";
    assert_eq!(applied(&[], rescored(&[], &[(b"ab".into(), Some(1.5))].into())), expected);

    let mut changes = Changes::default();
    (0..33).for_each(|_| changes.insert(0, (b"x", b"")));
    let rows = [1, 2, 52, 0, 0, 0, 17, 0, 0, 0, 49, 0, 0, 0, 16, 0, 0, 0];
    let expected = [&rows[..], &[17], &b"\x01x\0".repeat(17), &[16], &b"\x01x\0".repeat(16)].concat();
    assert_eq!(applied(&[], Collection::default().change(changes)), expected);
}

#[test]
fn damaged_bytes_are_read_and_changed_without_a_panic() {
    let (mut random, sound) = (StdRng::seed_from_u64(3), sorted_set(70));
    let mut noticed = 0;
    for _ in 0..300 {
        let mut bytes = sound.clone();
        let reach = *[30, bytes.len()].choose(&mut random).unwrap();
        bytes[random.random_range(0..reach)] = random.random();
        noticed += usize::from(!is_sound(Kind::Sorted, &bytes));
        to_json(Value { bytes: &bytes, content_type: Some(b"\0z\x01"), deadline: None });
        applied(&bytes, rescored(&bytes, &[(b"member:7".into(), None), (b"new".into(), Some(3.0))].into()));
    }
    assert!(noticed > 250, "{noticed}");
}
