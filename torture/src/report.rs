//! What a torture run prints at its end.

use std::fmt;
use std::time::Duration;

use keelfs_base::Result;
use keelfs_client::admin::Server;

use crate::killer::KillStats;

pub struct Report {
    pub(crate) stats: KillStats,
    pub(crate) operations: u64,
    pub(crate) client_errors: Vec<String>,
    /// Whether the servers behaved, and the reopened image was right.
    pub(crate) verdict: Result<()>,
    pub(crate) elapsed: Duration,
}

impl Report {
    pub fn passed(&self) -> bool {
        self.client_errors.is_empty() && self.verdict.is_ok()
    }
}

/// The smallest sample that `percent` of the `sorted` samples do not exceed.
fn percentile(sorted: &[Duration], percent: usize) -> Option<Duration> {
    sorted.get((sorted.len() * percent).div_ceil(100).checked_sub(1)?).copied()
}

fn write_row(f: &mut fmt::Formatter<'_>, name: &str, stalls: &[Duration]) -> fmt::Result {
    let mut sorted = stalls.to_vec();
    sorted.sort();
    write!(f, "{name:<14}{:>7}", sorted.len())?;
    for percent in [50, 99, 100] {
        match percentile(&sorted, percent) {
            Some(stall) => write!(f, "{:>9.1}", stall.as_secs_f64() * 1000.0)?,
            None => write!(f, "{:>9}", "-")?,
        }
    }
    writeln!(f)
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { stats, operations, client_errors, verdict, elapsed } = self;
        let each = Vec::from_iter(
            stats.servers.iter().map(|it| format!("{it} {}", stats.kills[it.index()])),
        )
        .join(", ");
        writeln!(f, "kills: {} in {:.1} s ({each})", stats.total(), elapsed.as_secs_f64())?;
        let KillStats { simultaneous, during_recovery, .. } = stats;
        writeln!(f, "  {simultaneous} together with another, {during_recovery} during a recovery")?;
        if stats.servers.contains(&Server::GATEWAY) {
            writeln!(f, "  {} of the gateway's together with servers", stats.with_servers)?;
        }
        writeln!(f, "operations: {operations}")?;
        writeln!(f, "client errors: {}", client_errors.len())?;
        client_errors.iter().try_for_each(|error| writeln!(f, "  {error}"))?;

        writeln!(f, "\nstall in ms    rounds   median      p99      max")?;
        for service in stats.servers {
            write_row(f, service.name(), &stats.single_stalls[service.index()])?;
        }
        write_row(f, "several kills", &stats.multiple_stalls)?;
        match verdict {
            Err(error) => write!(f, "\nfailed: {error}"),
            Ok(()) if !self.passed() => write!(f, "\nfailed: a client saw an error"),
            Ok(()) => write!(f, "\npassed: the reopened image is clean, with each effect once"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_samples() {
        let samples: Vec<_> = (1..=200).map(Duration::from_millis).collect();
        let found = [50, 99, 100].map(|percent| percentile(&samples, percent).unwrap().as_millis());
        assert_eq!(found, [100, 198, 200]);
        assert_eq!(percentile(&samples[..1], 50), Some(samples[0]));
        assert_eq!(percentile(&[], 50), None);
    }
}
