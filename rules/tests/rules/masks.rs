//! The bound on the work of one mask in one text.

use crate::wire::{apply, attribute, named, request};

const MAX_MATCHES: usize = 1000;
/// Without a semicolon, each search reads to the end of the text.
const READS_AHEAD: &str = r"pw=(.*;|\S+)";

fn file(pattern: &str) -> String {
    format!("[[mask]]\npattern = '''{pattern}'''\nwith = '#'")
}

fn assert_masked(pattern: &str, text: &str, expected: &str) {
    assert!(apply(&file(pattern), named(text)) == named(expected), "{pattern} on {} bytes", text.len());
}

#[test]
fn up_to_the_limit_only_matches_are_replaced() {
    let text = "pw=é ".repeat(MAX_MATCHES) + "the end";
    assert_masked(READS_AHEAD, &text, &("# ".repeat(MAX_MATCHES) + "the end"));
}

#[test]
fn past_the_limit_the_rest_is_masked_whole() {
    let expected = "# ".repeat(MAX_MATCHES - 1) + "##";
    for matches in [MAX_MATCHES + 1, 3 * MAX_MATCHES] {
        assert_masked(READS_AHEAD, &("pw=é ".repeat(matches) + "the end"), &expected);
    }
}

#[test]
fn every_way_to_repeat_without_end_is_limited() {
    let text = "a ".repeat(2 * MAX_MATCHES);
    let expected = "# ".repeat(MAX_MATCHES - 1) + "##";
    for pattern in ["a+", "ab*", "a{1,}", "(?x)a{1, }", "(?x)a{1,# more\n}"] {
        assert_masked(pattern, &text, &expected);
    }
}

#[test]
fn a_bounded_pattern_has_no_limit() {
    assert_masked("a{1,20}b?", &"a ".repeat(2 * MAX_MATCHES), &"# ".repeat(2 * MAX_MATCHES));
}

#[test]
fn empty_matches_count_towards_the_limit() {
    let pattern = r"\b(.*;)?";
    let few = "a ".repeat(MAX_MATCHES / 2);
    assert_masked(pattern, &few, &few);
    assert_masked(pattern, &format!("{few}a"), "#");
}

#[test]
fn each_value_has_its_own_limit() {
    let with = |word: &str| {
        let text = word.repeat(MAX_MATCHES);
        request(&[], &[&attribute(9, "first", &text), &attribute(9, "second", &text)])
    };
    assert!(apply(&file(READS_AHEAD), with("pw=a ")) == with("# "));
}
