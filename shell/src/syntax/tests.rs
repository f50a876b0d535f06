//! What the parser refuses, and how scripts are decoded. What the accepted syntax means is
//! tested against dash.

use super::*;

fn first_error(script: &[u8]) -> Option<String> {
    let mut lines = Script::new(script);
    let mut parser = Parser::new(&mut lines);
    let error = std::iter::from_fn(|| parser.next_list().transpose()).find_map(Result::err)?;
    Some(format!("{}: {}", error.line, error.problem))
}

fn lines_of(script: &[u8]) -> Vec<String> {
    let mut lines = Script::new(script);
    std::iter::from_fn(|| lines.next_line(false).unwrap())
        .map(|line| String::from_utf8(line).unwrap())
        .collect()
}

#[test]
fn refusals_name_the_line_and_the_construct() {
    for (script, expected) in [
        ("true\nfor x in a; do true; done", "2: the keyword 'for' is not supported"),
        ("echo `pwd`", "1: `...` (write $(...)) is not supported"),
        ("echo \"$((1+1))\"", "1: arithmetic"),
        ("echo ${x:-y}", "1: ${...}"),
        ("echo $1", "1: the parameter $1"),
        ("echo $'a'", "1: a quote after $"),
        ("mkdir a/{b,c}", "1: brace expansion"),
        ("touch f{1..3}", "1: brace expansion"),
        ("ls &> f", "1: &>"),
        ("ls |& cat", "1: |&"),
        ("ls 3> f", "1: a descriptor other"),
        ("ls >&-", "1: a descriptor other"),
        ("cat <<< a", "1: the redirection <<<"),
        ("cmp <(ls) f", "1: the redirection <("),
        ("f() { ls; }", "1: '(' inside a command"),
        ("TZ=UTC ls", "1: an assignment before a command"),
        ("IFS=:", "1: changing IFS"),
        ("ls ~root", "1: ~USER"),
        ("# old Mac\rls\r", "1: a carriage return"),
        ("\necho 'a\nb\n", "2: syntax error: the quote ' is never closed"),
        ("cat <<E\nx\n", "1: syntax error: the here-document <<E is never closed"),
        ("( ls\n", "1: syntax error: ( is never closed"),
        ("ls |", "1: syntax error: the command is unfinished"),
        ("ls ;; ls", "1: syntax error: unexpected ';'"),
        ("ls )", "1: syntax error: unexpected ')'"),
        ("(ls) x", "1: syntax error: unexpected 'x'"),
        ("ls >", "1: syntax error: a redirection lacks"),
        ("l\0s\0", "1: cannot read commands: a NUL byte"),
    ] {
        let error = first_error(script.as_bytes()).unwrap_or_default();
        assert!(error.starts_with(expected), "{script:?} gave {error:?}");
    }
}

#[test]
fn size_and_depth_are_bounded() {
    let error = |script: String| first_error(script.as_bytes()).unwrap();
    assert!(error("$(".repeat(100_000)).contains("nesting deeper than 32"));
    assert!(error("cat | ".repeat(100)).contains("over 64 stages"));
    assert!(error("x".repeat(5 << 20)).contains("shorter than 4 MiB"));
}

#[test]
fn every_way_of_saving_a_script_gives_the_same_lines() {
    let text = "\u{feff}echo ü\r\n\r\necho 😀";
    let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for script in [text.as_bytes(), &little, &big, "echo ü\n\necho 😀\n".as_bytes()] {
        assert_eq!(lines_of(script), ["echo ü", "", "echo 😀"]);
    }
    assert!(first_error(&little[..7]).unwrap().contains("not valid UTF-16"));
    assert!(first_error(b"\xff\xfe\0\0l\0\0\0").unwrap().contains("UTF-32"));
}

#[test]
fn any_soup_of_operators_ends_without_a_panic() {
    let pieces: Vec<_> =
        "a| |\n|'|\"|\\|$|(|)|{|}|<|>|<<|&|;|#|~|=|2|!|time|-|\r".split('|').chain(["|"]).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let accepted = (0..20_000).filter(|_| {
        let length = random.usize(1..10);
        let script: String = (0..length).map(|_| pieces[random.usize(..pieces.len())]).collect();
        first_error(script.as_bytes()).is_none()
    });
    assert!((1000..19_000).contains(&accepted.count()));
}
