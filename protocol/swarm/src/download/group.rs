//! Which of one parent's children to ask for, and when they suffice. It does no I/O.

use skep_coding::{Address, Chunk, Overlay, Parent};

use crate::Miss;

#[derive(Clone)]
enum Slot {
    Idle,
    Asked,
    /// Asked, but not to be counted on.
    Slow,
    Have(Chunk),
    Failed(Miss),
}

/// Where one needed child stands.
pub(super) enum Child<'a> {
    Ready(&'a Chunk),
    Waiting,
    Lost(Miss),
}

pub(super) struct Group {
    pub parent: Parent,
    slots: Vec<Slot>,
    /// The positions whose chunks the caller wants.
    needed: Vec<bool>,
    /// The order in which positions are tried for a decode.
    order: Vec<usize>,
    recovers: bool,
    /// How many positions to have or expect, while it aims at a decode.
    quota: usize,
    decoding: bool,
}

impl Group {
    /// Asks for nothing until something is needed. Only a failure makes it look further, and only if it `recovers`.
    pub fn new(parent: Parent, recovers: bool) -> Group {
        let count = parent.addresses().len();
        Group {
            slots: vec![Slot::Idle; count],
            needed: vec![false; count],
            order: (0..count).collect(),
            recovers: recovers && parent.parity_count() > 0,
            quota: 0,
            decoding: false,
            parent,
        }
    }

    pub fn need(&mut self, positions: impl IntoIterator<Item = usize>) {
        positions.into_iter().for_each(|position| self.needed[position] = true);
    }

    /// Tries local chunks first, then by proximity to `own`. Among equals data goes first, as it needs no decoding.
    pub fn rank(&mut self, own: &Overlay, local: &[bool]) {
        let addresses = self.parent.addresses();
        self.order.sort_by_cached_key(|&at| std::cmp::Reverse((local[at], own.proximity(&addresses[at]))));
    }

    /// Asks for `quota` chunks from the start. For part of a group, parity would cost more than the chunks that are needed.
    pub fn aim(&mut self, quota: usize) {
        if self.recovers && self.needed[..self.parent.data_count()].iter().all(|needed| *needed) {
            self.quota = quota;
        }
    }

    fn count(&self, pick: impl Fn(&Slot) -> bool) -> usize {
        self.slots.iter().filter(|slot| pick(slot)).count()
    }

    fn lacking(&self) -> impl Iterator<Item = usize> {
        (0..self.slots.len()).filter(|&at| self.needed[at] && !matches!(self.slots[at], Slot::Have(_)))
    }

    fn set(&mut self, address: &Address, change: impl Fn(&Slot) -> Option<Slot>) -> usize {
        let slots = self.parent.addresses().iter().zip(&mut self.slots).filter(|(other, _)| *other == address);
        slots.filter_map(|(_, slot)| change(slot).map(|new| *slot = new)).count()
    }

    /// The positions to ask for now. An address that fills several positions is asked for once.
    pub fn plan(&mut self) -> Vec<usize> {
        if self.decoding || self.lacking().next().is_none() {
            return Vec::new();
        }
        if self.recovers && self.lacking().any(|at| matches!(self.slots[at], Slot::Slow | Slot::Failed(_))) {
            self.quota = self.quota.max(self.parent.data_count());
        }
        let mut expected = self.count(|slot| matches!(slot, Slot::Asked | Slot::Have(_)));
        let mut asks = Vec::new();
        for turn in 0..self.order.len() {
            let at = self.order[turn];
            let useful = if self.quota == 0 { self.needed[at] } else { expected < self.quota };
            if useful && matches!(self.slots[at], Slot::Idle) {
                let address = self.parent.addresses()[at];
                expected += self.set(&address, |_| Some(Slot::Asked));
                asks.push(at);
            }
        }
        asks
    }

    pub fn arrived(&mut self, chunk: &Chunk) {
        self.set(&chunk.address(), |_| Some(Slot::Have(chunk.clone())));
    }

    pub fn slowed(&mut self, address: &Address) {
        self.set(address, |slot| matches!(slot, Slot::Asked).then_some(Slot::Slow));
    }

    pub fn failed(&mut self, address: &Address, miss: Miss) {
        self.set(address, |slot| matches!(slot, Slot::Asked | Slot::Slow).then_some(Slot::Failed(miss)));
    }

    pub fn forget_unreachable(&mut self) {
        let is_open = |slot: &&mut Slot| matches!(slot, Slot::Asked | Slot::Slow | Slot::Failed(Miss::Unreachable));
        self.slots.iter_mut().filter(is_open).for_each(|slot| *slot = Slot::Idle);
    }

    /// The addresses that were asked for and have not been answered.
    pub fn outstanding(&self) -> Vec<Address> {
        let slots = self.parent.addresses().iter().zip(&self.slots);
        slots.filter(|(_, slot)| matches!(slot, Slot::Asked | Slot::Slow)).map(|(address, _)| *address).collect()
    }

    /// Takes back the outstanding requests, once the needed chunks are here or being decoded.
    pub fn withdraw(&mut self) -> Vec<Address> {
        if !self.decoding && self.lacking().next().is_some() {
            return Vec::new();
        }
        let outstanding = self.outstanding();
        let asked = self.slots.iter_mut().filter(|slot| matches!(slot, Slot::Asked | Slot::Slow));
        asked.for_each(|slot| *slot = Slot::Idle);
        outstanding
    }

    /// The shards and the positions to rebuild from them, as soon as there are enough.
    pub fn start_decode(&mut self) -> Option<(Vec<Option<Chunk>>, Vec<usize>)> {
        if !self.recovers
            || self.decoding
            || self.count(|slot| matches!(slot, Slot::Have(_))) < self.parent.data_count()
        {
            return None;
        }
        let wanted: Vec<usize> = self.lacking().collect();
        self.decoding = !wanted.is_empty();
        let shard = |slot: &Slot| if let Slot::Have(chunk) = slot { Some(chunk.clone()) } else { None };
        self.decoding.then(|| (self.slots.iter().map(shard).collect(), wanted))
    }

    /// `None` means that the parities do not match the data. The data chunks themselves may still be had.
    pub fn decoded(&mut self, rebuilt: Option<&[Chunk]>) {
        self.decoding = false;
        match rebuilt {
            Some(chunks) => chunks.iter().for_each(|chunk| self.arrived(chunk)),
            None => (self.recovers, self.quota) = (false, 0),
        }
    }

    pub fn child(&self, position: usize) -> Child<'_> {
        match &self.slots[position] {
            Slot::Have(chunk) => Child::Ready(chunk),
            Slot::Failed(miss) if !self.recovers => Child::Lost(*miss),
            Slot::Failed(_) if self.count(|slot| !matches!(slot, Slot::Failed(_))) < self.parent.data_count() => {
                let misses =
                    self.slots.iter().filter_map(|slot| if let Slot::Failed(miss) = slot { Some(*miss) } else { None });
                Child::Lost(misses.max().unwrap_or(Miss::Absent))
            }
            _ => Child::Waiting,
        }
    }

    /// Failed chunks that fill so many positions that they were given replicas.
    pub fn failed_repeats(&self) -> Vec<Address> {
        let slots = || self.parent.addresses().iter().zip(&self.slots);
        let failed =
            |address: &Address| slots().any(|(other, slot)| other == address && matches!(slot, Slot::Failed(_)));
        self.parent.repeated().into_iter().filter(failed).collect()
    }
}
