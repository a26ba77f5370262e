//! The record of one seed.

use std::cell::RefCell;
use std::fmt::Display;
use std::rc::Rc;

use tokio::time::Instant;

use super::{Outcome, Subject, Violation};
use crate::checked::Checked;

#[derive(Clone)]
pub(super) struct History {
    began: Instant,
    outcome: Rc<RefCell<Outcome>>,
}

impl History {
    pub fn new(seed: u64) -> History {
        History { began: Instant::now(), outcome: Rc::new(RefCell::new(Outcome { seed, ..Outcome::default() })) }
    }

    pub fn note(&self, text: impl Display) {
        self.outcome.borrow_mut().history.push(format!("{:9.3} s  {text}", self.began.elapsed().as_secs_f64()));
    }

    pub fn fault(&self, name: &'static str, detail: impl Display) {
        *self.outcome.borrow_mut().counts.faults.entry(name).or_default() += 1;
        self.note(format!("FAULT {name} {detail}"));
    }

    pub fn acknowledge(&self, name: &'static str, detail: impl Display) {
        *self.outcome.borrow_mut().counts.acknowledged.entry(name).or_default() += 1;
        self.note(format!("ok: {name} {detail}"));
    }

    pub fn set_stranded(&self, uploads: u64) {
        self.outcome.borrow_mut().counts.stranded_uploads = uploads;
    }

    pub fn violate(&self, subject: Subject, message: String) {
        self.note(format!("VIOLATION {message}"));
        self.outcome.borrow_mut().violations.push(Violation { subject, message });
    }

    pub fn record_check(&self, subject: Subject, checked: Checked) {
        checked.unwrap_or_else(|message| self.violate(subject, message));
    }

    pub fn has_failed(&self) -> bool {
        !self.outcome.borrow().violations.is_empty()
    }

    pub fn finish(&self) -> Outcome {
        self.outcome.take()
    }
}
