//! The interactive shell, on a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::sync::{Arc, Mutex};

use keelfs_tests::suite::{keelfs_path, shell, wait_until};
use keelfs_tests::{assert_clean, tool};
use nix::pty::{Winsize, openpty};

use crate::fresh_image;

struct Terminal {
    keyboard: File,
    screen: Arc<Mutex<Vec<u8>>>,
}

impl Terminal {
    /// Types `keys`, and waits for each of `expected` to appear in turn.
    #[track_caller]
    fn press(&mut self, keys: &str, expected: &[&str]) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
        for text in expected {
            wait_until(&format!("{keys:?} shows {text:?}"), || {
                let mut screen = self.screen.lock().unwrap();
                let found = screen.windows(text.len()).position(|window| window == text.as_bytes());
                found.map(|start| screen.drain(..start + text.len())).is_some()
            });
        }
    }
}

#[test]
fn completion_history_and_control_keys_work() {
    let (scratch, image) = fresh_image();
    shell(&image, "mkdir 'my dir'; echo inside > 'my dir/note'; touch \"$(printf 'e\\033[2J')\"")
        .assert_success();
    let pty =
        openpty(&Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 }, None).unwrap();
    // The terminal must be the shell's own for Ctrl-C to become a signal.
    let mut child = tool("setsid")
        .args(["--wait", "--ctty"])
        .arg(keelfs_path())
        .arg("shell")
        .arg(&image)
        .envs([("TERM", "xterm".as_ref()), ("XDG_STATE_HOME", scratch.path())])
        .stdin(pty.slave.try_clone().unwrap())
        .stdout(pty.slave.try_clone().unwrap())
        .stderr(pty.slave)
        .spawn()
        .unwrap();
    let mut display = File::from(pty.master);
    let mut terminal = Terminal { keyboard: display.try_clone().unwrap(), screen: Arc::default() };
    let screen = terminal.screen.clone();
    std::thread::spawn(move || {
        let mut buffer = [0; 4096];
        while let Ok(length @ 1..) = display.read(&mut buffer) {
            screen.lock().unwrap().extend(&buffer[..length]);
        }
    });

    let prompt = "keelfs:/> ";
    terminal.press("", &[prompt]);
    terminal.press("ca\tm\tn\t\r", &["inside\r\n", prompt]);
    terminal.press("\x1b[A\r", &["inside\r\n", prompt]);
    terminal.press("cat <<E\rtyped $?\rE\recho ahead$?\r", &["typed 0\r\n", "ahead0\r\n", prompt]);
    terminal.press("printf %s- a\r", &[&format!("a-{:80}\r", ""), prompt]);
    terminal.press("ls\r", &["e\\x1b[2J  lost+found  my dir\r\n", prompt]);
    terminal.press("sleep 1000 &\r", &["[%1] started", prompt]);
    terminal.press("printf '%s\\n' up; cat; touch late\r", &["up\r\n"]);
    terminal.press("\x03", &[prompt]);
    terminal.press("echo $?; ls late; kill %1; wait\r", &["130\r\n", "No such file", prompt]);
    terminal.press("echo 'open\r", &["\n", "> "]);
    terminal.press("\x03", &[prompt]);
    terminal.press("kill fs-server; cat m*/*\r", &["inside\r\n", prompt]);
    terminal.press("\x04", &["writes"]);
    assert!(child.wait().unwrap().success());
    assert!(std::fs::read_to_string(scratch.join("keelfs/history")).unwrap().contains("kill %1"));
    assert_clean(&image);
}
