//! `drupe bench`: how long inference or a training step takes, for given models or for the whole suite.

mod compare;
mod health;
mod measure;
mod profile;
mod report;
mod row;
mod smoke;
mod suite;
mod sweep;
mod table;
mod tune;
mod verify;
mod workload;

use std::num::NonZero;
use std::path::{Path, PathBuf};

use drupe::internal::{set_completion_check, unfused};
use drupe::{Error, ErrorKind, Precision, Result};

use self::report::Report;
use self::sweep::{Setup, Sweep};
use self::table::Format;
pub use self::workload::example_inputs;
use self::workload::{Case, Workload};
use crate::console;
use crate::freezing::Freezing;
use crate::values::size;
use crate::weights::Weights;

#[derive(clap::Args)]
pub struct Bench {
    /// Model files; built-in models: mlp and cnn on 1 x 28 x 28, resnet18 and mobilenet_v2 on 3 x 224 x 224, lstm and
    /// gpt; or kernels: matmul, conv3x3, conv1x1, depthwise, elementwise, copy, sum [default: the whole suite].
    #[arg(value_name = "MODEL")]
    models: Vec<PathBuf>,
    /// Only check that each device computes correctly, as the suite does first.
    #[arg(long, conflicts_with_all = ["models", "no_verify"])]
    smoke: bool,
    /// Run the suite on small sizes, a few times each.
    #[arg(long, conflicts_with = "models")]
    quick: bool,
    /// Runs to time [default: 20; in the suite, 5 to 50 as fit in two seconds].
    #[arg(long, value_name = "N")]
    runs: Option<NonZero<usize>>,
    /// Untimed runs before them. The very first run compiles the plan [default: 3; in the suite 1].
    #[arg(long, value_name = "N")]
    warmup: Option<usize>,
    /// Time a training step (cross-entropy and Adam) in place of inference.
    #[arg(long)]
    train: bool,
    /// Samples in each run [default: the model's own; for a built-in one 1, or 64 to train mlp or cnn]
    #[arg(long, value_name = "N")]
    batch_size: Option<NonZero<usize>>,
    /// Split the batch into the fewest micro-batches that keep a step within this much memory, such as 300M or 1.5G.
    #[arg(long, value_parser = size, value_name = "SIZE", requires = "train")]
    memory_limit: Option<usize>,
    /// List each kernel's shortest time, FLOP rate and bytes.
    #[arg(long, conflicts_with = "memory_limit")]
    profile: bool,
    /// First time the GPU's kernels with each tile, and the plan on both devices. Later runs take the fastest tiles,
    /// and `--device auto` the faster device.
    #[arg(long, conflicts_with = "memory_limit")]
    tune: bool,
    /// Also time each model with every op as a kernel of its own.
    #[arg(long)]
    unfused: bool,
    /// Skip the check of the result against another way of computing it, and the check that the GPU finished.
    #[arg(long)]
    no_verify: bool,
    /// Before each case, wait for the processor to cool to this, for as long as it is still cooling.
    #[arg(long, default_value_t = 60, value_name = "CELSIUS")]
    cool_to: u8,
    /// How to print the results.
    #[arg(long, default_value = "table", conflicts_with = "json")]
    format: Format,
    /// Also write them to a .json, .md or .html file; may be repeated.
    #[arg(short = 'o', long, visible_alias = "output", value_name = "FILE")]
    report: Vec<PathBuf>,
    /// Time nothing, and set two JSON reports side by side.
    #[arg(long, num_args = 2, value_names = ["OLD", "NEW"], action = clap::ArgAction::Set)]
    #[arg(conflicts_with_all = ["models", "smoke", "report"])]
    compare: Vec<PathBuf>,
    #[command(flatten)]
    freezing: Freezing,
    #[command(flatten)]
    weights: Weights,
    #[command(flatten)]
    sweep: Sweep,
}

impl Bench {
    pub fn execute(self) -> Result<()> {
        let format = if self.sweep.json { Format::Json } else { self.format };
        if let [old, new] = &self.compare[..] {
            return compare::reports(old, new, format);
        }
        self.check_flags()?;
        set_completion_check(!self.no_verify);
        let mut report = Report::new(format, &self.report)?;
        let mut setups = self.sweep.setups(self.is_suite())?;
        let mut faults = Vec::new();
        if self.is_suite() && !self.no_verify {
            // A device that computes wrongly is not worth timing.
            let broken = smoke::check_each(&setups, &mut report)?;
            setups.retain(|setup| !broken.contains(&setup.device));
            faults.extend(broken.iter().map(|device| format!("{} fails its check", device.name())));
        }
        for (setup, case, is_fused) in self.cases(&setups).into_iter().take_while(|_| !console::reader_left()) {
            let device = if is_fused { setup.device.clone() } else { unfused(&setup.device) };
            let measured = match self.tune && is_fused {
                true => self.tune(case, setup, format == Format::Json),
                false => Workload::new(case, &device).and_then(|workload| self.measure(workload, case, setup, &device)),
            };
            match measured {
                Ok(row) => report.add(row)?,
                Err(fault) if self.is_suite() => {
                    faults.push(format!("{} on {}: {fault}", case.model.display(), device.name()))
                }
                Err(fault) => return report.finish().and(Err(fault)),
            }
        }
        report.finish()?;
        if faults.is_empty() { Ok(()) } else { Err(Error::new(ErrorKind::Device, faults.join("; "))) }
    }

    fn is_suite(&self) -> bool {
        self.models.is_empty()
    }

    fn check_flags(&self) -> Result<()> {
        let precisions = self.sweep.precisions();
        if self.weights.path().is_some() && self.models.len() != 1 {
            refuse!("--weights is for one model; name it");
        }
        if self.train && precisions.contains(&Some(Precision::Int8)) {
            refuse!("int8 is for inference; --train takes --precision f32 or f16");
        }
        if self.memory_limit.is_some() && precisions.contains(&Some(Precision::F16)) {
            refuse!("--memory-limit times a step in f32; leave out --precision");
        }
        Ok(())
    }

    /// Each model with each setup, and whether it is fused. Rows that a reader will compare follow each other.
    fn cases<'a>(&'a self, setups: &'a [Setup]) -> Vec<(&'a Setup, Case<'a>, bool)> {
        let Self { weights, freezing, train, quick, .. } = self;
        let (asked, mut cases) = (self.batch_size.map(NonZero::get), Vec::new());
        let case = |model, train, batch_size| Case {
            model,
            weights,
            freezing,
            train,
            batch_size,
            precision: None,
            small: *quick,
        };
        let named = self.models.iter().map(|model| (case(model, *train, asked), false));
        let entries =
            suite::ENTRIES.iter().filter(|entry| self.is_suite() && !self.smoke && entry.is_in(*quick, *train));
        let entries = entries
            .map(|entry| (case(Path::new(entry.name), entry.train, asked.or(entry.batch(*quick))), entry.unfused));
        for (case, shows_fusion) in named.chain(entries) {
            for setup in setups {
                let case = Case { precision: setup.precision, ..case };
                if self.is_suite() && !suite::takes(case) {
                    continue;
                }
                cases.push((setup, case, true));
                cases.extend((self.unfused || shows_fusion && setup.device.is_gpu()).then_some((setup, case, false)));
            }
        }
        cases
    }
}
