//! CSV as people save it: each form gives the clean file's numbers, or a message with the line and the cause.

use std::fs;

use drupe::data::{Reader, Splits};

use crate::cli::{Folder, assert_fails, succeeded};

const CLEAN: &str = "length,weight,colour,kind\n1.5,1200.25,grün,a b\n2.5,-3,rot,c\n0.125,7,grün,c\n4,8,rot,a b\n";

fn open(bytes: impl AsRef<[u8]>, reader: &Reader) -> drupe::Result<Splits> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("table"), bytes).unwrap();
    reader.open(folder.path().join("table"))
}

fn numbers(splits: &Splits) -> (Vec<f32>, Vec<f32>) {
    (splits.train.inputs().unwrap().to_vec(), splits.train.targets().to_vec())
}

#[test]
fn numbers_are_standardised_and_text_is_one_hot() {
    let splits = open(
        "id,x,town,name,y\n1,1,A,ann,10.5\n2,,B,bo,11.5\n3,3,A,cy,\n4,3,,di,10.5\n5,NA,A,ed,11.5\n",
        &Reader::new(),
    )
    .unwrap();
    let inputs = vec![-1.0, 1.0, 0.0, 0.0, 0.0, 1.0, 1.0, 0.0, 0.0, 0.0, 1.0, 0.0];
    assert_eq!(numbers(&splits), (inputs, vec![-1.0, 1.0, -1.0, 1.0]));
    assert_eq!(splits.columns.unwrap().target_scale(), Some((11.0, 0.5)));
    for remark in ["last column, \"y\"", "\"id\", \"name\"", "1 rows with no target, from line 4", "3 missing"] {
        assert!(splits.notes.iter().any(|note| note.contains(remark)), "{remark}: {:?}", splits.notes);
    }
}

#[test]
fn each_way_to_save_a_table_gives_the_clean_result() {
    let clean = open(CLEAN, &Reader::new()).unwrap();
    assert_eq!((clean.train.input_shape(), &clean.classes[..]), (&[4][..], &["a b".to_owned(), "c".to_owned()][..]));
    let each_line = |change: &dyn Fn(&str) -> String| CLEAN.lines().map(|line| change(line) + "\n").collect::<String>();
    let german = CLEAN.replace(',', ";").replace('.', ",");
    let texts = [
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")),
        CLEAN.replace('\n', "\r"),
        CLEAN.replacen('ü', "u\u{308}", 1).replace("7,", "７,"),
        format!("```csv\n{CLEAN}```\n"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', " | "),
        german.replace("1200", "1.200"),
        format!("sep=;\n{german}"),
        german.split_once('\n').unwrap().1.to_owned(),
        CLEAN.replace("1200.25", "\"$1,200.25\"").replace("-3", "\u{2212}3"),
        format!("Survey of 2024\n\n{CLEAN}\n\n"),
        format!("Survey,,,\nmade:,2024,,\n,,,\n{CLEAN},,,\n"),
        format!("# made by a logger\n{CLEAN}# end\n"),
        CLEAN.replace("rot,c\n", "Rot,c\nlength,weight,colour,kind\n"),
        each_line(&|line| format!("{line},,")),
        each_line(&|line| format!("\"{}\"", line.replace(',', "\", \""))),
        CLEAN.lines().zip(["", "0", "1", "2", "3"]).map(|(line, index)| format!("{index},{line}\n")).collect(),
    ];
    let utf16 = format!("\u{feff}{}", CLEAN.replace(',', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin = CLEAN.chars().map(|character| character as u8).collect();
    for bytes in texts.map(String::into_bytes).into_iter().chain([utf16, latin]) {
        let shown = String::from_utf8_lossy(&bytes);
        let splits = open(&bytes, &Reader::new()).expect(&shown);
        assert_eq!((numbers(&splits), &splits.classes), (numbers(&clean), &clean.classes), "{shown}");
    }
}

#[test]
fn doubt_and_damage_name_the_line_and_the_cause() {
    for (text, cause) in [
        ("a;y\n\n1.234;p\n2;q\n".to_owned(), "line 3: \"1.234\" under \"a\" may be 1.234 or 1234"),
        (CLEAN.replace("2.5", "2.5cm"), "line 3: \"2.5cm\" under \"length\" is not a number"),
        (CLEAN.replace("2.5", "2,5"), "line 3 has 5 cells"),
        (CLEAN.replace("2.5,", ""), "line 3 has 3 cells"),
        (CLEAN.replace("rot,c", "rot,\"c"), "line 3 opens a quote"),
        (CLEAN.replace("2.5", "1e99"), "too large"),
        ("a,b\n".to_owned(), "no rows"),
        ("one\ntwo\n".to_owned(), "one column"),
    ] {
        let message = open(&text, &Reader::new()).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
    let stated = open("a;y\n1.234;p\n2;q\n", &Reader::new().decimal_comma(true)).unwrap();
    assert_eq!(numbers(&stated).0, [1.0, -1.0]);
    assert!(open(CLEAN, &Reader::new().target("size")).unwrap_err().to_string().contains("\"length\", \"weight\""));
    for target in ["Colour", "3"] {
        assert_eq!(open(CLEAN, &Reader::new().target(target)).unwrap().classes, ["grün", "rot"]);
    }
}

#[test]
fn a_point_that_may_group_thousands_is_assumed_aloud() {
    let is_noted = |text: &str, reader: &Reader| {
        open(text, reader).unwrap().notes.iter().any(|note| note.contains("--decimal comma"))
    };
    let doubtful = "a\ty\n1.234\tp\n950\tq\n";
    assert!(is_noted(doubtful, &Reader::new()));
    assert!(!is_noted(doubtful, &Reader::new().decimal_comma(false)));
    assert!(!is_noted(&doubtful.replace("950", "0.5"), &Reader::new()));
    assert!(!is_noted(&doubtful.replace('\t', ","), &Reader::new()));
}

#[test]
fn repeated_names_and_repeated_rows_lose_nothing() {
    let splits = open("a,a,a.1,y\n1,2,9,u\n2,1,9,v\n3,7,4,u\n", &Reader::new()).unwrap();
    let renamed = open("a,b,c,y\n1,2,9,u\n2,1,9,v\n3,7,4,u\n", &Reader::new()).unwrap();
    assert_eq!(numbers(&splits), numbers(&renamed));
    assert_eq!(open("1,u\n2,v\n".repeat(20), &Reader::new()).unwrap().train.len(), 40);
}

#[test]
fn no_cut_or_changed_byte_panics() {
    for position in 0..CLEAN.len() {
        let mut outcomes = vec![open(&CLEAN.as_bytes()[..position], &Reader::new())];
        for byte in *b",\"\n#" {
            let mut changed = CLEAN.as_bytes().to_vec();
            changed[position] = byte;
            outcomes.push(open(changed, &Reader::new()));
        }
        assert!(
            outcomes
                .iter()
                .filter_map(|outcome| outcome.as_ref().err())
                .all(|fault| fault.to_string().contains("table"))
        );
    }
}

#[test]
fn twenty_thousand_named_columns_are_matched() {
    let names: String = (0..20_000).map(|column| format!("gene{column},")).collect();
    let text = format!("{names}kind\n{}a\n{}b\n", "1,".repeat(20_000), "2,".repeat(20_000));
    assert_eq!(open(text, &Reader::new()).unwrap().train.inputs().unwrap().shape(), [2, 20_000]);
}

/// 2,001 rows of four bytes and one comma are reckoned at 416,208 bytes, which are three quarters of 542 KiB.
#[test]
fn a_table_may_take_three_quarters_of_the_memory() {
    for (file, too_little, enough) in [
        ("proc/meminfo", "MemTotal: 540 kB\n", "MemTotal: 544 kB\n"),
        ("sys/fs/cgroup/memory.max", "552960\n", "557056\n"),
    ] {
        let folder = Folder::new();
        fs::write(folder.path("t.csv"), format!("x,y\n{}", "1,a\n2,b\n".repeat(1000))).unwrap();
        fs::create_dir_all(folder.path(file).parent().unwrap()).unwrap();
        let mut train = folder.command("train --model mlp --data t.csv --steps 1 --device cpu");
        train.env("DRUPE_SYSROOT", folder.path(""));
        fs::write(folder.path(file), too_little).unwrap();
        assert_fails(&mut train, "t.csv: its 2001 rows need");
        fs::write(folder.path(file), enough).unwrap();
        succeeded(&mut train);
    }
}
