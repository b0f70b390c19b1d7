//! The command under `mpirun`, with all ranks on this machine.

#[cfg(not(feature = "cluster"))]
#[test]
fn a_build_without_mpi_refuses_to_be_one_of_several() {
    let folder = crate::cli::Folder::new();
    crate::cli::assert_fails(folder.command("train").env("OMPI_COMM_WORLD_SIZE", "4"), "--features cluster");
    assert!(!folder.path("model.drupe").exists());
}

#[cfg(feature = "cluster")]
mod ranks {
    use std::fs;
    use std::io::{BufRead, BufReader};
    use std::process::{Command, Output, Stdio};

    use drupe::data::{Array, Image, Npz, digits};
    use drupe::model::Model;
    use drupe::nn::Module;
    use nix::sys::signal::{Signal, kill};
    use nix::unistd::Pid;
    use serde_json::Value;

    use crate::cli::{Folder, succeeded};
    use crate::common::{gpu_is_tested, values};

    const SGD: &str = "train --optimizer sgd --lr 0.05 --momentum 0.9 --threads 1";

    /// Rank `n` runs `commands[n]` in its own folder `n`, as on a board of its own. They talk by TCP on loopback.
    fn launch(folder: &Folder, commands: &[&str]) -> Command {
        let mut command = Command::new("mpirun");
        command.args("--allow-run-as-root --oversubscribe --bind-to none --timeout 300".split(' '));
        command.args(
            "--mca pml ob1 --mca btl self,tcp --mca btl_tcp_if_include lo --mca oob_tcp_if_include lo".split(' '),
        );
        for (rank, words) in commands.iter().enumerate() {
            let home = folder.path(&rank.to_string());
            fs::create_dir_all(&home).unwrap();
            command.args((rank > 0).then_some(":")).args(["-n", "1", "--wdir"]).arg(home);
            command.args(["sh", "-c", r#"echo $$ >../pid$OMPI_COMM_WORLD_RANK; exec "$@""#, "sh"]);
            command.arg(env!("CARGO_BIN_EXE_drupe")).args(words.split(' '));
        }
        command.env("XDG_CACHE_HOME", folder.cache.path()).env("TMPDIR", folder.cache.path()).stdin(Stdio::null());
        command
    }

    fn together(folder: &Folder, ranks: usize, words: &str) -> String {
        succeeded(&mut launch(folder, &vec![words; ranks]))
    }

    fn events(text: &str, event: &str) -> Vec<Value> {
        let objects = text.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        objects.filter(|object| object["event"] == event).collect()
    }

    /// The one error that a job gives.
    fn error_of(Output { status, stderr, .. }: Output) -> String {
        let stderr = String::from_utf8_lossy(&stderr);
        let errors: Vec<_> = stderr.lines().filter(|line| line.starts_with("error: ")).collect();
        assert!(!status.success() && errors.len() == 1, "{stderr}");
        errors[0].to_owned()
    }

    /// The largest difference between the weights of rank 0's model and of the one trained alone.
    fn gap(folder: &Folder) -> f32 {
        let [a, b] = ["model.drupe", "0/model.drupe"].map(|name| {
            Model::load(folder.path(name)).unwrap().parameters().iter().flat_map(values).collect::<Vec<_>>()
        });
        assert!(a.len() == b.len() && a.iter().chain(&b).all(|weight| weight.is_finite()));
        a.iter().zip(&b).map(|(a, b)| (a - b).abs()).fold(0.0, f32::max)
    }

    #[test]
    fn any_number_of_ranks_ends_on_the_weights_and_the_scores_of_one() {
        // Two buckets; no count of ranks divides the batch; an epoch's last batch has 3 samples, too few for all.
        let (folder, words) =
            (Folder::new(), format!("{SGD} --model mlp --hidden 400,400 --batch-size 239 --epochs 2 --json"));
        let alone = events(&folder.text(&words), "epoch");
        for ranks in 2..=4 {
            let text = together(&folder, ranks, &words);
            assert!(gap(&folder) < 1e-4, "{ranks} ranks: {}", gap(&folder));
            let epochs = events(&text, "epoch");
            assert_eq!(epochs.len(), 2, "{text}");
            for key in ["loss", "accuracy", "val_loss", "val_accuracy"] {
                assert!((epochs[1][key].as_f64().unwrap() - alone[1][key].as_f64().unwrap()).abs() < 1e-4, "{key}");
            }
            let sent = events(&text, "step")[1]["bytes_sent"].as_f64().unwrap();
            assert!((sent / (190_410.0 * 8.0 * (1.0 - 1.0 / ranks as f64)) - 1.0).abs() < 0.001, "{sent}");
            assert_eq!(fs::read_dir(folder.path("1")).unwrap().count(), 0);
        }
    }

    #[test]
    fn all_ranks_set_out_from_the_weights_of_the_first() {
        let (folder, words) = (Folder::new(), format!("{SGD} --model mlp --hidden 32 --steps 3 --no-shuffle"));
        folder.text(&words);
        succeeded(&mut launch(&folder, &[&words, &words, &format!("{words} --seed 1")]));
        assert!(gap(&folder) < 1e-4, "{}", gap(&folder));
    }

    #[test]
    fn clipping_accumulation_frozen_layers_and_a_gpu_change_nothing() {
        let folder = Folder::new();
        let words =
            format!("{SGD} --model mlp --hidden 32 --trainable 3 --steps 6 --clip-norm 0.1 --accumulate 2 --json");
        folder.text(&words);
        let sent = &events(&together(&folder, 2, &words), "step")[1]["bytes_sent"];
        assert!(gap(&folder) < 1e-4 && sent.as_u64().unwrap() < 330 * 4 + 100, "{} {sent}", gap(&folder));
        if gpu_is_tested() {
            let words = format!("{SGD} --model mlp --hidden 400,400 --steps 4");
            folder.text(&words);
            let on_gpu = format!("{words} --device gpu --no-fallback");
            succeeded(&mut launch(&folder, &[&on_gpu, &words, &on_gpu]));
            assert!(gap(&folder) < 1e-4, "{}", gap(&folder));
        }
    }

    #[test]
    fn f16_and_averaging_send_less_and_still_learn() {
        let (folder, words) = (Folder::new(), format!("{SGD} --model mlp --epochs 4 --json"));
        let accuracy = |text: &str| events(text, "epoch")[3]["val_accuracy"].as_f64().unwrap();
        let alone = accuracy(&folder.text(&words));
        for (flags, share, most) in [("--f16-gradients", 0.55, 0.01), ("--average-every 4 --f16-gradients", 0.14, 0.5)]
        {
            let text = together(&folder, 2, &format!("{words} {flags}"));
            let sent: Vec<f64> =
                events(&text, "step").iter().map(|step| step["bytes_sent"].as_f64().unwrap()).collect();
            assert!(sent.iter().sum::<f64>() < share * 19_210.0 * 4.0 * sent.len() as f64, "{flags}: {sent:?}");
            assert!(accuracy(&text) > alone - 0.03 && gap(&folder) < most, "{flags}: {text} {}", gap(&folder));
        }
    }

    #[test]
    fn batch_norm_is_judged_with_the_statistics_that_are_saved() {
        let folder = Folder::new();
        folder.save_set("few.npz", (vec![0.5; 192], &[3, 1, 8, 8]), Array::from_vec(vec![0i64, 1, 1], &[3]).unwrap());
        // A second rank would have one sample, which BatchNorm refuses.
        together(&folder, 2, "train --model resnet18 --trainable fc --steps 1 --batch-size 3 --data ../few.npz");
        let text =
            together(&folder, 2, "train --model resnet18 --trainable fc --steps 2 --batch-size 16 --threads 1 --json");
        let summary = &folder.events("run 0/model.drupe digits", "summary")[0];
        let judged = events(&text, "epoch")[0]["val_accuracy"].as_f64().unwrap();
        assert!((summary["accuracy"].as_f64().unwrap() - judged).abs() < 1e-5, "{summary} {judged}");
    }

    #[test]
    fn a_killed_rank_leaves_a_checkpoint_that_other_ranks_resume() {
        let (folder, words) =
            (Folder::new(), format!("{SGD} --lr 0.001 --model mlp --hidden 32 --json").replace("--lr 0.05 ", ""));
        let mut job = launch(&folder, &[&*format!("{words} --steps 100000000"); 3]);
        let mut job = job.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(job.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert!(lines.any(|line| line.contains(r#""step":30,"#)));
        let rank = fs::read_to_string(folder.path("pid2")).unwrap().trim().parse().unwrap();
        kill(Pid::from_raw(rank), Signal::SIGKILL).unwrap();
        lines.for_each(drop);
        let error = error_of(job.wait_with_output().unwrap());
        assert!(error.contains("a rank has died") && error.ends_with("with --resume"), "{error}");

        let step: usize = error.split_once("after step ").unwrap().1.split_once(',').unwrap().0.parse().unwrap();
        let words = format!("{words} --steps {}", step + 10);
        assert_eq!(events(&together(&folder, 2, &format!("{words} --resume")), "step").len(), 10);
        folder.text(&words);
        assert!(gap(&folder) < 1e-4, "{}", gap(&folder));
    }

    #[test]
    fn ranks_that_differ_or_fail_end_the_job_with_one_message() {
        let folder = Folder::new();
        for (name, last) in [("a.npz", 0.0), ("b.npz", 1.0)] {
            let x = [vec![0.5; 39], vec![last]].concat();
            folder.save_set(name, (x, &[20, 2]), Array::from_vec([0i64, 1].repeat(10), &[20]).unwrap());
        }
        for (other, cause) in [
            ("train --data ../b.npz", "differ in their samples"),
            ("train --data ../a.npz --hidden 255", "differ in their model"),
            ("train --data missing.npz", "rank 1 stopped: cannot read missing.npz"),
        ] {
            let error = error_of(launch(&folder, &["train --data ../a.npz", other]).output().unwrap());
            assert!(error.contains(cause) && !folder.path("0/model.drupe").exists(), "{error}");
        }
    }

    #[test]
    fn files_are_shared_and_their_results_come_in_order() {
        let (folder, data) = (Folder::with_model(), digits().train);
        let names: Vec<String> = (0..5).map(|row| format!("{}/{row}.npy", folder.path("").display())).collect();
        names.iter().enumerate().for_each(|(row, name)| data.select(&[row]).unwrap().save(name).unwrap());
        let words = format!("run {} {}", folder.path("m.drupe").display(), names.join(" "));
        assert_eq!(together(&folder, 3, &words), folder.text(&words));
        for name in ["out.csv", "out.npz"] {
            let words = format!("{words} -o {name}");
            folder.text(&words);
            together(&folder, 2, &words);
            assert!(!folder.path(&format!("1/{name}")).exists());
        }
        assert_eq!(fs::read(folder.path("out.csv")).unwrap(), fs::read(folder.path("0/out.csv")).unwrap());
        let [a, b] = ["out.npz", "0/out.npz"].map(|name| {
            let mut file = Npz::open(folder.path(name)).unwrap();
            file.read(&file.names()[0].clone()).unwrap()
        });
        assert_eq!(a, b);
    }

    #[test]
    fn a_folder_is_shared_and_scored_as_a_whole() {
        let folder = Folder::with_model();
        for at in 0..5u8 {
            let class = folder.path(&format!("set/{}", at % 2));
            fs::create_dir_all(&class).unwrap();
            Image::from_rgb(8, 8, vec![at * 60; 192]).unwrap().save(class.join(format!("{at}.png"))).unwrap();
        }
        let words = format!("run {} {} --json", folder.path("m.drupe").display(), folder.path("set").display());
        let Output { stdout, stderr, .. } = launch(&folder, &[&*words; 2]).output().unwrap();
        let [shared, notes] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(!notes.contains("alone"), "{notes}");
        let inputs = |text: &str| Vec::from_iter(events(text, "result").iter().map(|result| result["input"].clone()));
        let alone = folder.text(&words);
        assert_eq!((inputs(&shared).len(), inputs(&shared)), (5, inputs(&alone)));
        assert_eq!(events(&shared, "summary"), events(&alone, "summary"));
    }
}
