//! `drupe run` under `mpirun`: each rank takes a stretch of the files, and rank 0 puts the results in order.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use drupe::internal::ranks::{agree, gather};
use drupe::train::Cluster;
use drupe::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use super::feed::{Job, say};
use super::sink::Tally;
use crate::files::fingerprint;
use crate::{console, ranks};

/// All that a rank has made of its files.
#[derive(Default, Serialize, Deserialize)]
pub struct Harvest {
    /// What it would have printed, and whether each line is a result.
    pub lines: Vec<(bool, String)>,
    /// The batches of each output, as `.npy` files.
    pub outputs: Vec<Vec<Vec<u8>>>,
    /// The rows of a table, with its head.
    pub rows: Vec<Vec<String>>,
    pub tally: Tally,
    /// The files that could not be read.
    pub failed: usize,
}

/// The cluster, if its ranks can share these jobs.
pub fn sharers(jobs: &[Job], are_drawn: bool) -> Result<Option<&'static Cluster>> {
    let Some(cluster) = ranks::cluster() else { return Ok(None) };
    let is_shared = jobs.len() > 1 && !are_drawn && jobs.iter().flat_map(|(paths, _)| paths).all(|path| path.is_file());
    let inputs = if is_shared { "several files" } else { "one input, or has missing files" };
    agree(cluster, &[("input".into(), inputs.into())])?;
    if !is_shared {
        console::note("note: rank 0 works alone; the ranks share only several files, whose results are not drawn");
    }
    Ok(is_shared.then_some(cluster))
}

/// The checksum of a file, or else the name of a built-in model.
fn checksum(path: &Path) -> String {
    let read = || {
        let (mut file, mut sum, mut part) = (File::open(path).ok()?, crc32fast::Hasher::new(), [0; 1 << 16]);
        while let len @ 1.. = file.read(&mut part).ok()? {
            sum.update(&part[..len]);
        }
        Some(format!("{:08x}", sum.finalize()))
    };
    // A .drupe file ends in its own checksum, which cancels out of this one.
    read().map_or_else(|| path.display().to_string(), |sum| format!("{} {sum}", fingerprint(path)))
}

/// This rank's jobs, once it is known that all ranks have the same `model` files and the same jobs.
pub fn own_jobs(cluster: &Cluster, model: &[&Path], mut jobs: Vec<Job>) -> Result<Vec<Job>> {
    let mut listing = crc32fast::Hasher::new();
    for path in jobs.iter().flat_map(|(paths, _)| paths) {
        listing
            .update(format!("{:?} {:?}", path.file_name(), path.metadata().map(|found| found.len()).ok()).as_bytes());
    }
    let files = format!("a list of {} with checksum {:08x}", jobs.len(), listing.finalize());
    let model = model.iter().copied().map(checksum).collect::<Vec<_>>().join(" ");
    agree(cluster, &[("model".into(), model), ("files".into(), files)])?;
    let start = |rank: usize| (jobs.len() * rank).div_ceil(cluster.size());
    let own = start(cluster.rank())..start(cluster.rank() + 1);
    if cluster.rank() > 0 {
        console::keep();
    }
    Ok(jobs.drain(own).collect())
}

/// Sends `own` to rank 0, which prints the others' lines, and gets the rest of their harvests.
pub fn collect(cluster: &Cluster, own: impl FnOnce() -> Harvest) -> Result<Vec<Harvest>> {
    let garbled = |cause: String| Error::new(ErrorKind::Cluster, format!("a rank's results are garbled: {cause}"));
    let (config, mut bytes) = (bincode::config::standard(), Vec::new());
    if cluster.rank() > 0 {
        let harvest = Harvest { lines: console::release(), ..own() };
        console::hold_back();
        bytes = bincode::serde::encode_to_vec(harvest, config).map_err(|cause| garbled(cause.to_string()))?;
    }
    let take = |bytes: Vec<u8>| {
        let (mut harvest, _): (Harvest, _) =
            bincode::serde::decode_from_slice(&bytes, config).map_err(|cause| garbled(cause.to_string()))?;
        for (is_result, line) in harvest.lines.drain(..) {
            if is_result { console::write_line(&line)? } else { say(line) }
        }
        Ok(harvest)
    };
    gather(cluster, bytes)?.into_iter().skip(1).map(take).collect()
}
