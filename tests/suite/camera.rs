//! Streams of frames.

use std::fs;
use std::io::{self, BufRead, BufReader, Cursor, Read, Write};
use std::process::Stdio;
use std::sync::mpsc::{Sender, channel};

use drupe::Tensor;
use drupe::data::{ColourSpace, Frames, Image, PixelFormat, RawFormat};

use crate::cli::assert_fails;
use crate::pictures::{assert_near, fixture, mirror, output};

fn jpeg(name: &str) -> Vec<u8> {
    fs::read(fixture(name)).unwrap()
}

/// A frame of one colour, whose rows are padded with zeros.
fn yuv(colour: [u8; 3], height: usize, width: usize, stride: usize) -> Vec<u8> {
    let plane = |(value, step): (u8, usize)| {
        [vec![value; width / step], vec![0; (stride - width) / step]].concat().repeat(height / step)
    };
    colour.into_iter().zip([1, 2, 2]).flat_map(plane).collect()
}

#[track_caller]
fn assert_all(image: &Image, colour: [u8; 3]) {
    let odd = image.rgb().chunks(3).find(|pixel| pixel.iter().zip(colour).any(|(a, b)| a.abs_diff(b) > 1));
    assert_eq!(odd, None, "{image:?} should be {colour:?}");
}

#[test]
fn known_fault_yuv_rows_are_padded_and_the_colour_space_follows_the_size() {
    // The red of 75% colour bars, as Rec. 601 and Rec. 709 code it.
    let (small, large) = ([65, 100, 212], [51, 109, 212]);
    let cases = [(small, 6, 136, 256), (small, 6, 136, 192), (large, 4, 1280, 1280), (large, 720, 40, 128)];
    for (red, height, width, stride) in cases {
        let (stream, format) =
            (yuv(red, height, width, stride).repeat(2), RawFormat::new(PixelFormat::Yuv420, height, width));
        let frames: Vec<_> = Frames::new(Cursor::new(stream), Some(format)).unwrap().map(Result::unwrap).collect();
        assert_eq!(frames.len(), 2, "{width} x {height}");
        frames.iter().for_each(|frame| assert_all(&frame.image, [191, 0, 0]));
    }
}

#[test]
fn full_range_yuv_is_read_when_named_or_once_it_shows() {
    let (format, grey) = (RawFormat::new(PixelFormat::Yuv420, 2, 128), |luma| yuv([luma, 128, 128], 2, 128, 128));
    assert_all(&format.colour_space(ColourSpace::Jpeg).decode(&yuv([76, 85, 255], 2, 128, 128)).unwrap(), [255, 0, 0]);
    let frames = Frames::new(Cursor::new([grey(235), grey(250), grey(235)].concat()), Some(format)).unwrap();
    assert_eq!(Vec::from_iter(frames.map(|frame| frame.unwrap().image.rgb()[0])), [255, 250, 235]);
    assert_all(&RawFormat::new(PixelFormat::Yuv420, 3, 3).decode(&[128; 17]).unwrap(), [130; 3]);
    assert!(format.stride(100).decode(&grey(0)).is_err() && format.decode(&[]).is_err());
}

#[test]
fn known_fault_picamera2_s_rgb888_is_blue_first() {
    let folder = mirror(Tensor::zeros(&[1, 3, 1, 2]), &[]);
    fs::write(folder.path("frames"), [10, 20, 30, 40, 50, 60, 0, 0].repeat(3)).unwrap();
    let planes = |format| {
        output(&folder, &format!("frames --frame-size 2x1 --stride 8 --range 1 --frame-format {format}")).to_vec()
    };
    assert_near(&planes("RGB888"), &[30.0, 60.0, 20.0, 50.0, 10.0, 40.0].repeat(3), 0.0, "RGB888");
    assert_near(&planes("rgb"), &[10.0, 40.0, 20.0, 50.0, 30.0, 60.0].repeat(3), 0.0, "rgb");
}

/// Gives one byte at a time, and says when it has no more.
struct Trickle(Cursor<Vec<u8>>, Sender<()>);

impl Read for Trickle {
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(&mut room[..1])?;
        if count == 0 {
            self.1.send(()).ok();
        }
        Ok(count)
    }
}

#[test]
fn mjpeg_is_split_by_its_markers_whatever_lies_between() {
    let (plain, bare) = (jpeg("turned1.jpg"), jpeg("no_tables.jpg"));
    let commented = [&plain[..2], b"\xff\xfe\x00\x08\xff\xd9\xff\xd8\xff\xd9", &plain[2..]].concat();
    let (cut, false_start) = (&plain[..plain.len() - 9], b"\xff\xd8\xff\xe1\x02\x00");
    let stream = [b"--frame\r\n\xff\xd9", &commented[..], false_start, &bare, cut, &plain, b"\0\xff", cut].concat();
    let frames = Frames::new(Trickle(Cursor::new(stream), channel().0), None).unwrap();
    let wanted = Image::decode(&plain).unwrap();
    let found = Vec::from_iter(frames.map(|frame| frame.ok().map(|frame| frame.image == wanted)));
    assert_eq!(found, [Some(true), Some(true), None, Some(true), None]);
}

#[test]
fn a_live_stream_drops_stale_frames_but_not_its_last_whole_one() {
    let ((ended, end), format) = (channel(), RawFormat::new(PixelFormat::Rgb, 1, 1));
    let stream = Trickle(Cursor::new((0..152).map(|byte| byte / 3).collect()), ended);
    let mut frames = Frames::new(stream, Some(format)).unwrap().drop_stale(true);
    let first = frames.next().unwrap();
    end.recv().unwrap();
    let taken: Vec<_> = [first].into_iter().chain(frames).collect();
    let ([Ok(last), Err(cut)] | [_, Ok(last), Err(cut)]) = &taken[..] else { panic!("{taken:?}") };
    assert!(last.number == 49 && last.image.rgb() == [49; 3] && last.dropped + taken.len() == 51, "{taken:?}");
    assert!(cut.to_string().contains("frame 50: it is cut off"), "{cut}");
}

#[test]
fn each_frame_of_a_pipe_is_answered_before_the_next_comes() {
    let folder = mirror(Tensor::zeros(&[1, 3, 1, 1]), &[]);
    let mut command = folder.command("run m.drupe - --json");
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let (mut camera, mut lines) = (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
    for number in 0..3 {
        camera.write_all(&jpeg("turned1.jpg")).unwrap();
        let line = lines.next().unwrap().unwrap();
        assert!(line.contains(&format!("\"frame\":{number},\"dropped\":0")), "{line}");
    }
    drop(camera);
    assert!(lines.next().unwrap().unwrap().contains("\"frames\":3") && child.wait().unwrap().success());
}

#[test]
fn a_file_loses_no_frame_and_a_wrong_stream_is_named() {
    let folder = mirror(Tensor::zeros(&[1, 3, 1, 1]), &[]);
    let clip = jpeg("turned1.jpg").repeat(41);
    fs::write(folder.path("clip"), &clip[..clip.len() - 5]).unwrap();
    assert_eq!(folder.text("run m.drupe clip").lines().count(), 40);
    assert_fails(&mut folder.command("run m.drupe clip --frame-size 4x4"), "it is JPEG");
    for (bytes, cause) in
        [(&b"\0\0\0\x01\x27\x64\0\x28"[..], "--codec mjpeg"), (&[77; 500], "--frame-size"), (b"", "no whole")]
    {
        fs::write(folder.path("clip"), bytes).unwrap();
        assert_fails(folder.command("run m.drupe -").stdin(fs::File::open(folder.path("clip")).unwrap()), cause);
    }
}

#[test]
fn a_stream_of_false_starts_is_given_up() {
    let mut frames = Frames::new(Cursor::new(b"\xff\xd8\xff\xe0\0\x04".repeat(100_000)), None).unwrap();
    assert!(frames.next().unwrap().unwrap_err().to_string().contains("false starts"));
    assert!(frames.next().is_none());
}
