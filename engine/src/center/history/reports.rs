//! One sensor's reports in order: the newest as they are, and the rest packed.

use std::{collections::VecDeque, sync::Arc};

use millman_estimation::{
    Model, Report,
    kernels::{pack, prefetch_reports, unpack},
};

/// Reports that are packed together. Reading one means unpacking those before it in its block.
const BLOCK: usize = 64;

/// Reports are numbered as they come, and the numbers wrap around.
#[derive(Clone, Default)]
pub(super) struct ReportQueue {
    /// The number of the oldest report.
    first: u32,
    blocks: VecDeque<Arc<[u8]>>,
    /// The block that is not full yet, and its last report.
    open: (Vec<u8>, Option<Arc<Report>>),
    /// How many reports are in all the blocks.
    packed: usize,
    unpacked: VecDeque<Arc<Report>>,
}

impl ReportQueue {
    fn index(&self, number: u32) -> usize {
        number.wrapping_sub(self.first) as usize
    }

    /// Appends a report, leaves at most `keep` unpacked, and gives its number.
    pub fn push(&mut self, model: &Model, sensor: usize, report: Arc<Report>, keep: usize) -> u32 {
        if self.unpacked.len() >= keep
            && let Some(oldest) = self.unpacked.pop_front()
        {
            // Among many targets, this one's next report is packed only after thousands of others.
            if model.targets().is_none() {
                prefetch_reports(|ahead| self.unpacked.get(ahead).map(Arc::as_ref));
            }
            let (bytes, last) = &mut self.open;
            pack(model, sensor, last.as_deref(), &oldest, bytes);
            (*last, self.packed) = (Some(oldest), self.packed + 1);
            if self.packed.is_multiple_of(BLOCK) {
                self.blocks.push_back(bytes[..].into());
                bytes.clear();
                *last = None;
            }
        }
        self.unpacked.push_back(report);
        self.first.wrapping_add((self.packed + self.unpacked.len() - 1) as u32)
    }

    /// The reports up to this one are no longer needed.
    pub fn release(&mut self, number: u32) {
        let mut count = self.index(number) + 1;
        if count >= self.packed {
            self.unpacked.drain(..count - self.packed);
            (self.blocks, self.open, self.packed) = Default::default();
        } else {
            count -= count % BLOCK;
            self.blocks.drain(..count / BLOCK);
            self.packed -= count;
        }
        self.first = self.first.wrapping_add(count as u32);
    }

    /// `None` if it is packed.
    pub fn get(&self, number: u32) -> Option<&Arc<Report>> {
        self.unpacked.get(self.index(number).checked_sub(self.packed)?)
    }

    /// The report that came last.
    pub fn newest(&self) -> Option<&Arc<Report>> {
        self.unpacked.back()
    }

    /// The packed reports from this one on.
    pub fn unpacker(&self, number: u32) -> Unpacker {
        let index = self.index(number);
        let blocks = self.blocks.range(index / BLOCK..).cloned().chain([self.open.0[..].into()]);
        Unpacker { blocks: blocks.collect(), offset: 0, skip: index % BLOCK, last: None }
    }
}

pub(super) struct Unpacker {
    blocks: VecDeque<Arc<[u8]>>,
    /// Bytes of the first block that have been read.
    offset: usize,
    /// Reports to pass over.
    skip: usize,
    last: Option<Report>,
}

impl Unpacker {
    pub fn next(&mut self, model: &Model, sensor: usize) -> Option<&Report> {
        for _ in 0..=std::mem::take(&mut self.skip) {
            if self.blocks.pop_front_if(|block| block.len() == self.offset).is_some() {
                (self.offset, self.last) = (0, None);
            }
            let block = self.blocks.front()?;
            let mut rest = &block[self.offset..];
            self.last = Some(unpack(model, sensor, self.last.as_ref(), &mut rest));
            self.offset = block.len() - rest.len();
        }
        self.last.as_ref()
    }
}
