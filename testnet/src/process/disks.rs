//! What only a testnet with bad disks or bad clocks can do.

use std::fs;
use std::time::Duration;

use tokio::time::sleep;

use super::state::State;
use super::{Testnet, TestnetError, distinct};
use crate::disk::clock::Clocks;
use crate::disk::messages::{Answer, DiskCommand, Request, TOP, socket};
use crate::disk::{BadSector, DiskFault, Jump};

/// Long enough for a busy node to reach its next sync.
const FAILING_POWER: Duration = Duration::from_millis(30);

impl Testnet {
    /// Applies a fault to these nodes' disks. Returns the sectors that have gone bad by it, which `seed` picks.
    pub async fn harm_disks(
        &self,
        fault: DiskFault,
        indices: &[usize],
        seed: u64,
    ) -> Result<Vec<BadSector>, TestnetError> {
        self.command_disks(DiskCommand::Harm(fault), indices, seed).await
    }

    /// Kills these nodes at one moment, and loses what their disks have not synced, as `seed` picks. They stay down.
    pub async fn cut_power(&self, indices: &[usize], seed: u64) -> Result<(), TestnetError> {
        self.command_disks(DiskCommand::FailPower, indices, seed).await?;
        sleep(FAILING_POWER).await;
        self.kill(indices).await?;
        self.command_disks(DiskCommand::CutPower, indices, seed).await.map(drop)
    }

    /// Copies these nodes' disks as they are at one moment. A copy replaces the last one with that label.
    pub async fn copy_disks(&self, indices: &[usize], label: usize) -> Result<(), TestnetError> {
        self.command_disks(DiskCommand::Copy { label }, indices, 0).await.map(drop)
    }

    /// Kills these nodes, and puts back the copies of their disks. They stay down.
    pub async fn roll_back(&self, indices: &[usize], label: usize) -> Result<(), TestnetError> {
        self.command_disks(DiskCommand::FindCopy { label }, indices, 0).await?;
        self.kill(indices).await?;
        self.command_disks(DiskCommand::RollBack { label }, indices, 0).await.map(drop)
    }

    /// Steps the time of day of these nodes, and of no other process. Steps add up, and outlast a restart.
    pub fn jump_clocks(&self, indices: &[usize], jump: Jump) -> Result<(), TestnetError> {
        let state = State::load(&self.dir)?;
        if !state.settings.bad_clocks {
            return Err(TestnetError::Sound { what: "clocks" });
        }
        let clocks = Clocks(&self.dir);
        let indices = distinct(&state, indices)?;
        let mut chosen = self.status()?.into_iter().filter(|member| member.running && indices.contains(&member.index));
        if let Some(fixed) = chosen.find(|member| !clocks.is_followed_by(member.index, member.pid)) {
            return Err(TestnetError::FixedClock { index: fixed.index });
        }
        indices.into_iter().try_for_each(|index| clocks.jump(index, jump)).map_err(TestnetError::at(&self.dir))
    }

    /// Ends every fault of these nodes' disks but the bad sectors.
    pub(crate) async fn relieve_disks(&self, indices: &[usize]) -> Result<(), TestnetError> {
        self.command_disks(DiskCommand::Relieve, indices, 0).await.map(drop)
    }

    pub(super) async fn heal_disks_and_clocks(&self, state: &State) -> Result<(), TestnetError> {
        if state.settings.bad_disks {
            socket(&self.dir).ask::<Answer>(Request::Heal).await?;
        }
        let mut clocked = (0..state.nodes.len()).filter(|_| state.settings.bad_clocks);
        clocked.try_for_each(|index| Clocks(&self.dir).reset(index)).map_err(TestnetError::at(&self.dir))
    }

    /// Puts back the plain directories, if a keeper was killed before it could.
    pub(super) fn restore_plain_dirs(&self, count: usize) -> Result<(), TestnetError> {
        for dir in (0..count).map(|index| self.data_dir(index)) {
            let saved = dir.with_extension("saved");
            if dir.read_link().is_ok_and(|target| target.ends_with(TOP)) {
                fs::remove_file(&dir).map_err(TestnetError::at(&dir))?;
            }
            if saved.exists() && !dir.exists() {
                fs::rename(saved, &dir).map_err(TestnetError::at(&dir))?;
            }
        }
        Ok(())
    }

    async fn command_disks(
        &self,
        order: DiskCommand,
        indices: &[usize],
        seed: u64,
    ) -> Result<Vec<BadSector>, TestnetError> {
        let state = State::load(&self.dir)?;
        if !state.settings.bad_disks {
            return Err(TestnetError::Sound { what: "disks" });
        }
        let request = Request::Apply { order, nodes: distinct(&state, indices)?, seed };
        Ok(socket(&self.dir).ask::<Answer>(request).await?.bad_sectors)
    }
}
