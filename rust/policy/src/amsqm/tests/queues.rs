// SPDX-License-Identifier: GPL-2.0

use super::super::{Balance, List, Queues, Slot, SIZES};
use proptest::prelude::*;

const LISTS: [List; 5] = [List::T1, List::T2, List::Q, List::B1, List::B2];

fn queues(entries: &[(u8, List, u16)]) -> Queues<Vec<Slot<()>>, ()> {
    let mut queues = Queues::new(vec![Slot::default(); 16]);
    for (key, &(size, list, pages)) in (0..).zip(entries) {
        queues.insert(key, size, list, pages).unwrap();
    }
    queues
}

#[test]
fn release_follows_the_adaptive_target() {
    let entries = [List::T2, List::T1, List::B1, List::B2].map(|list| (0, list, 1));
    let mut queues = queues(&entries);
    let released = |queues: &Queues<_, _>, hit_b2| {
        let (id, ghost) = queues.release(0, hit_b2).unwrap();
        (queues.key(id), ghost)
    };
    assert_eq!(released(&queues, false), (1, List::B1));
    queues.adapt(0, List::B1);
    assert_eq!(released(&queues, false), (0, List::B2));
    assert_eq!(released(&queues, true), (1, List::B1));
    queues.adapt(0, List::B2);
    assert_eq!(released(&queues, false), (1, List::B1));
}

#[test]
fn an_older_fragment_goes_before_a_recent_page() {
    let queues = queues(&[(2, List::Q, 4), (2, List::T1, 4)]);
    assert_eq!(queues.release(2, false).unwrap().0, queues.find(0).unwrap());
}

#[test]
fn alpha_weighs_excess_against_age() {
    let mut queues = queues(&[(0, List::T1, 1), (9, List::T1, 512)]);
    let donor = |queues: &Queues<_, _>, alpha| {
        let balance = Balance {
            alpha,
            ..Balance::default()
        };
        queues.donor(&balance, |_| true)
    };
    assert_eq!((donor(&queues, 0), donor(&queues, 100)), (Some(0), Some(9)));
    queues.set_target(9, 512);
    assert_eq!(donor(&queues, 100), Some(0));
    assert_eq!(queues.donor(&Balance::default(), |_| false), None);
}

#[test]
fn a_count_at_its_bound_falls_back() {
    let (mut queues, balance) = (queues(&[(1, List::T1, 2)]), Balance::default());
    let id = queues.find(0).unwrap();
    // The bound is 8, so the count goes 1 to 8, then 2, 3, 4, 5; above 4 it is frequent.
    let frequent = (0..12).map(|_| {
        queues.reference(id, 1, 1, &balance);
        u8::from(queues.is_frequent(id, 1, &balance))
    });
    assert!(frequent.eq([0, 0, 0, 0, 1, 1, 1, 1, 0, 0, 0, 1]));
}

proptest! {
    #![proptest_config(crate::seeded(64))]

    #[test]
    fn queues_match_a_plain_list(
        steps in prop::collection::vec((0..8u8, 0..24u64, 0..3u8, 0..5usize, 0..600u16), 0..300),
    ) {
        let mut queues = Queues::<_, ()>::new(Vec::new());
        let mut model: Vec<(u64, u8, List, u16)> = Vec::new();
        for (action, key, size, list, pages) in steps {
            let (list, at) = (LISTS[list], model.iter().position(|entry| entry.0 == key));
            prop_assert_eq!(queues.find(key).is_some(), at.is_some());
            match (action, queues.find(key).zip(at)) {
                (0, _) => drop(queues.grow(vec![Slot::default(); key as usize])),
                (1 | 2, Some((id, at))) => {
                    queues.remove(id);
                    model.remove(at);
                }
                (3, Some((id, at))) => {
                    queues.set_pages(id, pages);
                    model[at].3 = pages;
                }
                (_, Some((id, at))) => {
                    queues.place(id, size, list);
                    let pages = model.remove(at).3;
                    model.push((key, size, list, pages));
                }
                (_, None) => match queues.insert(key, size, list, pages) {
                    Some(_) => model.push((key, size, list, pages)),
                    None => prop_assert_eq!(model.len(), queues.capacity()),
                },
            }
        }
        for (size, list) in (0..SIZES).flat_map(|size| LISTS.map(|list| (size, list))) {
            let ids = std::iter::successors(queues.oldest(size, list), |&id| queues.newer(id));
            let found: Vec<_> = ids.map(|id| queues.key(id)).collect();
            let members = model.iter().filter(|entry| (entry.1, entry.2) == (size, list));
            prop_assert_eq!(found.len(), queues.len(size, list) as usize);
            prop_assert_eq!(found, members.map(|entry| entry.0).collect::<Vec<_>>());
        }
        let resident = model.iter().filter(|entry| !entry.2.is_ghost());
        prop_assert_eq!(queues.resident(), resident.map(|entry| u64::from(entry.3)).sum::<u64>());
    }
}
