//! `drupe bench`: single models, the suite, sweeps and reports.

use std::fs;

use serde_json::{Value, json};

use crate::cli::{Folder, assert_fails, succeeded};
use crate::common::gpu_is_tested;

#[test]
fn a_profile_times_each_kernel_and_accounts_for_the_work() {
    let words = "bench cnn --device cpu --runs 2 --profile --no-verify";
    let (kernels, total) = (Folder::new().events(words, "kernel"), Folder::new().events(words, "bench").remove(0));
    assert_eq!(total["dispatches"], kernels.len());
    assert_eq!(total["flops"], kernels.iter().map(|kernel| kernel["flops"].as_u64().unwrap()).sum::<u64>());
    assert!(kernels.iter().all(|kernel| kernel["min_ms"].is_f64() && kernel["bytes"].as_u64() > Some(0)));
}

#[test]
fn bench_reports_each_run_of_a_verified_plan() {
    let folder = Folder::with_model();
    let mut cases = vec!["m.drupe", "m.drupe --train", "mlp --no-verify", "mlp --train --batch-size 4"];
    cases.extend(gpu_is_tested().then_some("m.drupe --train --device gpu --no-fallback"));
    for words in cases {
        let results = folder.events(&format!("bench {words} --runs 3 --warmup 1"), "bench");
        let [result] = &results[..] else { panic!("{words}: {results:?}") };
        let mut times: Vec<f64> = serde_json::from_value(result["samples_ms"].clone()).unwrap();
        times.sort_by(f64::total_cmp);
        assert!(times.len() == 3 && result["median_ms"] == times[1], "{result}");
        assert!(result["peak_rss_bytes"].as_u64() > Some(1 << 20) && result["dispatches"].as_u64() > Some(0));
        assert_eq!(result["verified"], !words.contains("--no-verify"));
    }
}

fn read_events(folder: &Folder, name: &str, event: &str) -> Vec<Value> {
    let text = fs::read_to_string(folder.path(name)).unwrap();
    text.lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap())
        .filter(|line| line["event"] == event)
        .collect()
}

#[test]
fn the_quick_suite_checks_and_then_times_each_device() {
    let (folder, devices) = (Folder::new(), if gpu_is_tested() { &["cpu", "gpu"][..] } else { &["cpu"] });
    let words =
        format!("bench --quick --board pi5 --no-fallback --device {} -o r.json -o r.html -o r.md", devices.join(","));
    let table = folder.text(&words);
    assert!(table.find("check passed") < table.find("median ms") && table.contains("kernel: "), "{table}");
    let (checks, rows) = (read_events(&folder, "r.json", "check"), read_events(&folder, "r.json", "bench"));
    assert!(checks.len() == 4 * devices.len() && checks.iter().all(|check| check["passed"] == true));
    for &device in devices {
        let find = |model: &str, fused: bool| {
            rows.iter().find(|row| row["model"] == model && row["device_kind"] == device && row["fused"] == fused)
        };
        let (matmul, copy) = (find("matmul", true).unwrap(), find("copy", true).unwrap());
        let peak = if device == "gpu" { 92.0 } else { 154.0 };
        assert!(
            (matmul["peak_share"].as_f64().unwrap() * peak / matmul["gflops"].as_f64().unwrap() - 1.0).abs() < 1e-9
        );
        assert!(copy["gb_per_s"].is_f64() && copy["gflops"].is_null() && copy["cpu_ms"].is_f64(), "{copy}");
        assert_eq!(find("mlp", true).unwrap()["mode"], "train");
        if device == "gpu" {
            assert!(matmul["compute_median_ms"].as_f64().unwrap() <= matmul["median_ms"].as_f64().unwrap());
            assert!(
                find("cnn", false).unwrap()["dispatches"].as_u64() > find("cnn", true).unwrap()["dispatches"].as_u64()
            );
            assert!([matmul, copy].iter().all(|row| row["system"]["driver"].is_string()));
        }
    }
    assert!(rows.iter().all(|row| row["verified"] == true && row["system"]["version"] == env!("CARGO_PKG_VERSION")));
    let markdown = fs::read_to_string(folder.path("r.md")).unwrap();
    assert_eq!(markdown.lines().filter(|line| line.starts_with('|')).count(), rows.len() + 2);
    assert!(fs::read_to_string(folder.path("r.html")).unwrap().contains("Share of the board"));
    assert_eq!(folder.text("bench --smoke --device cpu").lines().count(), 4);
}

#[test]
fn lists_are_swept_and_two_reports_are_compared() {
    let folder = Folder::new();
    let rows = folder.events("bench mlp --device cpu --threads 1,3 --precision f32,f16 --runs 1 -o old.json", "bench");
    let setups: Vec<_> = rows.iter().map(|row| json!([row["threads"], row["precision"]])).collect();
    assert_eq!(json!(setups), json!([[1, "f32"], [1, "f16"], [3, "f32"], [3, "f16"]]));
    let table = folder.text("bench mlp --device cpu --threads 1,3 --runs 1");
    assert!(table.contains("1 thread)") && table.contains("3 threads)"), "{table}");

    let mut faster = rows[2].clone();
    (faster["median_ms"], faster["throttled"]) = (json!(rows[2]["median_ms"].as_f64().unwrap() / 4.0), json!(true));
    fs::write(folder.path("new.json"), format!("\u{feff}{faster:#}\r\n")).unwrap();
    let pairs = folder.events("bench --compare old.json new.json", "comparison");
    assert!((pairs[0]["speedup"].as_f64().unwrap() - 4.0).abs() < 1e-9 && pairs[0]["notes"] == json!(["THROTTLED"]));
    assert!(pairs.len() == 4 && pairs[1..].iter().all(|pair| pair["new_median_ms"].is_null()));
    assert!(folder.text("bench --compare old.json new.json --format markdown").contains("| 4.00x |"));
    fs::write(folder.path("table.json"), "model mode").unwrap();
    assert_fails(&mut folder.command("bench --compare old.json table.json"), "not a report");
    assert_fails(&mut folder.command("bench mlp -o missing/r.json"), "cannot write");
}

#[test]
fn a_name_stays_text_in_each_report() {
    let (folder, name) = (Folder::with_model(), "<b>|*m*.drupe");
    fs::rename(folder.path("m.drupe"), folder.path(name)).unwrap();
    let markdown = succeeded(folder.command("bench --runs 1 --format markdown -o r.html").arg(name));
    assert!(markdown.contains(r"| \<b\>\|\*m\*.drupe |"), "{markdown}");
    let page = fs::read_to_string(folder.path("r.html")).unwrap();
    assert!(page.contains("&lt;b&gt;") && !page.contains("<b>"));
}
