//! The CPU time and memory of node processes, from Linux's `/proc`.

use std::fs;
use std::time::{Duration, Instant};

use super::BenchError;

pub const AVAILABLE: bool = cfg!(target_os = "linux");
/// In `/proc/PID/stat`, between the program's name and its user and system times.
const FIELDS_BEFORE_TIMES: usize = 11;
const QUIET_WINDOW: Duration = Duration::from_millis(300);
/// The share of one core under which all the nodes together count as quiet.
const QUIET_SHARE: f64 = 0.15;
const QUIET_DEADLINE: Duration = Duration::from_secs(60);

/// Watches some processes. With none, or no `/proc`, every reading is empty.
pub struct Meter {
    pids: Vec<u32>,
}

impl Meter {
    pub fn new(pids: Vec<u32>) -> Meter {
        Meter { pids: if AVAILABLE { pids } else { Vec::new() } }
    }

    /// The user and system time of all the processes so far.
    pub fn cpu_seconds(&self) -> Result<Option<f64>, BenchError> {
        let ticks = self.read("stat", cpu_ticks)?.into_iter().reduce(|sum, ticks| sum + ticks);
        Ok(ticks.map(|ticks| ticks / rustix::param::clock_ticks_per_second() as f64))
    }

    /// The CPU time since an earlier reading.
    pub fn cpu_since(&self, before: Option<f64>) -> Result<Option<f64>, BenchError> {
        Ok(self.cpu_seconds()?.zip(before).map(|(now, before)| now - before))
    }

    pub fn resident_megabytes(&self) -> Result<Vec<f64>, BenchError> {
        self.read("status", |status| megabytes(status, "VmRSS:"))
    }

    /// Resident memory without the pages of files, such as the program's own, which processes share.
    pub fn anonymous_megabytes(&self) -> Result<Vec<f64>, BenchError> {
        self.read("status", |status| megabytes(status, "RssAnon:"))
    }

    /// The most that each process has had resident since it started.
    pub fn peak_megabytes(&self) -> Result<Vec<f64>, BenchError> {
        self.read("status", |status| megabytes(status, "VmHWM:"))
    }

    /// Waits for work in the background to end, so that it counts for the phase that caused it and slows no other.
    pub async fn quiet(&self) -> Result<(), BenchError> {
        let start = Instant::now();
        while !self.pids.is_empty() && start.elapsed() < QUIET_DEADLINE {
            let before = self.cpu_seconds()?;
            tokio::time::sleep(QUIET_WINDOW).await;
            if self.cpu_since(before)?.is_none_or(|used| used < QUIET_SHARE * QUIET_WINDOW.as_secs_f64()) {
                break;
            }
        }
        Ok(())
    }

    fn read(&self, file: &str, parse: impl Fn(&str) -> Option<f64>) -> Result<Vec<f64>, BenchError> {
        let read = |pid| parse(&String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/{file}")).ok()?));
        self.pids.iter().map(|&pid| read(pid).ok_or(BenchError::Process(pid))).collect()
    }
}

fn cpu_ticks(stat: &str) -> Option<f64> {
    // The program's name comes before these fields, and may hold spaces and brackets.
    let mut times =
        stat.rsplit_once(')')?.1.split_whitespace().skip(FIELDS_BEFORE_TIMES).map(|field| field.parse::<f64>().ok());
    Some(times.next()?? + times.next()??)
}

fn megabytes(status: &str, key: &str) -> Option<f64> {
    let kibibytes = status.lines().find_map(|line| line.strip_prefix(key))?.strip_suffix("kB")?;
    Some(kibibytes.trim().parse::<f64>().ok()? * 1024.0 / 1e6)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_right_fields_are_read() {
        assert_eq!(cpu_ticks("7 (a) b) S 1 7 7 0 -1 4194304 90 0 0 0 30 12 5 6 20 0"), Some(42.0));
        assert_eq!(megabytes("VmHWM:\t    9000 kB\nVmRSS:\t    1000 kB\n", "VmRSS:"), Some(1.024));
    }
}
