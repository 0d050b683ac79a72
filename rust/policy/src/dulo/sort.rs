// SPDX-License-Identifier: GPL-2.0

//! A merge sort that starts from the runs already in order, as the pages of a request are.
//!
//! The library's sorts allocate, or recurse and buffer on the stack, which the kernel cannot spare.

/// Sorts `items` stably, unless `scratch` is shorter than they are.
pub(super) fn sort<T: Copy>(items: &mut [T], scratch: &mut [T], key: impl Fn(&T) -> u64) {
    let Some(scratch) = scratch.get_mut(..items.len()) else {
        return;
    };
    if run_length(items, &key) == items.len() {
        return;
    }
    while merge_pairs(items, scratch, &key) > 1 {
        if merge_pairs(scratch, items, &key) == 1 {
            return;
        }
    }
    for (item, sorted) in items.iter_mut().zip(scratch) {
        *item = *sorted;
    }
}

fn run_length<T>(items: &[T], key: &impl Fn(&T) -> u64) -> usize {
    let mut last = 0;
    let rises = |&key: &u64| core::mem::replace(&mut last, key) <= key;
    items.iter().map(key).take_while(rises).count()
}

/// The first run, and what follows it.
fn split_run<'a, T>(items: &'a [T], key: &impl Fn(&T) -> u64) -> (&'a [T], &'a [T]) {
    let parts = items.split_at_checked(run_length(items, key));
    parts.unwrap_or((items, &[]))
}

/// Merges each two neighbouring runs into one, and returns how many it made.
fn merge_pairs<T: Copy>(mut from: &[T], to: &mut [T], key: &impl Fn(&T) -> u64) -> usize {
    let (mut places, mut runs) = (to.iter_mut(), 0);
    while !from.is_empty() {
        let (mut left, mut right);
        (left, from) = split_run(from, key);
        (right, from) = split_run(from, key);
        while let ([a, after_a @ ..], [b, after_b @ ..]) = (left, right) {
            let Some(place) = places.next() else { break };
            if key(a) <= key(b) {
                (*place, left) = (*a, after_a);
            } else {
                (*place, right) = (*b, after_b);
            }
        }
        let rest = if left.is_empty() { right } else { left };
        for (item, place) in rest.iter().zip(&mut places) {
            *place = *item;
        }
        runs += 1;
    }
    runs
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn matches_the_stable_sort_of_the_library(runs in vec((0..200u64, 1..9u64), 0..40)) {
            let keys = runs.into_iter().flat_map(|(start, length)| start..start + length);
            let mut items: Vec<_> = keys.enumerate().collect();
            let mut expected = items.clone();
            expected.sort_by_key(|item| item.1);
            super::sort(&mut items, &mut [(0, 0); 400], |item| item.1);
            prop_assert_eq!(items, expected);
        }
    }
}
