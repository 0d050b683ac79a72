// SPDX-License-Identifier: GPL-2.0

//! The `token` policy: protects the jobs that hold a domain's token, and delays those that wait.
//!
//! A *job* is an address space that has faulted evicted pages back in. It has a *claim* in each
//! domain that is to blame for that. One worker makes, changes and ends all three:
//!
//! * [`worker`] and [`claim`] are its own state, which holds every reference and needs no lock.
//! * [`table`] is what it shares with the [`hooks`], which read and count there without a lock.
//! * [`requests`] is how a fault asks it for a claim.
//! * [`board`] is what it shows in sysfs.
//!
//! # Locks
//!
//! The switch's, then the board's, then that of an address space, which is only tried. The lock
//! of the requests nests in any, and none in it. No fault and no reclaim waits for the worker, and
//! the worker never waits for memory.

mod board;
mod claim;
mod files;
mod hooks;
mod requests;
mod table;
mod walk;
mod worker;

use crate::control::{File, Policy, Tunable};
use crate::sys::policy::{PolicyId, Registration};
use crate::sys::work::{Bell, Queue, Worker};
use crate::sys::{context::Unlocked, counter::Counter, hooks::protection};
use kernel::sync::{Arc, Mutex};
use kernel::{c_str, new_mutex, prelude::*};

/// What the hooks, the worker and sysfs can all reach.
#[pin_data]
struct Shared {
    id: PolicyId,
    table: table::Table,
    census: board::Census,
    bell: Bell,
    #[pin]
    requests: requests::Requests,
    #[pin]
    board: Mutex<board::Board>,
}

/// The policy while it is on. Fields drop in order: the hooks fall silent, the worker takes back
/// every token, and the requests that it has not seen are withdrawn.
pub(crate) struct Token {
    _hooks: Registration<Shared>,
    _worker: Worker,
    shared: Arc<Shared>,
}

impl Policy for Token {
    const NAME: &'static CStr = c_str!("token");
    const COUNTERS: &'static [&'static Counter] = files::stats::ALL;
    const FILES: &'static [File<Self>] = files::FILES;
    const GAUGES: &'static [File<Self>] = files::GAUGES;

    fn tunables() -> &'static [&'static Tunable] {
        files::tunables::ALL
    }

    fn start(cx: &Unlocked, id: PolicyId) -> Result<Self> {
        let (table, board) = (table::Table::new(cx)?, board::Board::new()?);
        // It has work only when memory is short.
        let bell = Bell::new(Queue::Rescued)?;
        let shared = pin_init!(Shared {
            id,
            table,
            census: board::Census::default(),
            bell,
            requests <- requests::Requests::new(),
            board <- new_mutex!(board, "pagewise_token_board"),
        });
        let shared = Arc::pin_init(shared, GFP_KERNEL)?;
        let mut state = worker::State::new(shared.clone());
        let worker = shared.bell.start(move |cx| state.round(cx))?;
        Ok(Self {
            _hooks: protection::register(id, shared.clone())?,
            _worker: worker,
            shared,
        })
    }
}
