//! What a rules file may hold, and what its errors say.

use spanferry_rules::{Rules, RulesError};
use spanferry_schema::Signal;

use crate::{KEY, rules};

fn error(text: &str) -> String {
    Rules::parse(text, Some(KEY)).expect_err(text).to_string()
}

#[test]
fn an_error_names_its_line_and_cause_and_quotes_no_value() {
    let cases = [
        ("\n\n[[mask]]\npattern = hunter2", "line 4: this is not TOML"),
        ("hunter2", "line 1: this is not TOML"),
        ("[[mask]]\npattern = \"hunter2\\d\"", "line 2: this is not TOML"),
        ("[[mask]]\npatern = 'hunter2'", "line 2: the key \"patern\" is unknown; the keys here are pattern, with"),
        ("[[redact]]\nkeys = 'hunter2'", "line 1: the key \"redact\" is unknown"),
        ("[mask]\npattern = 'hunter2'", "[[mask]], with two pairs"),
        ("#\n[[mask]]\nwith = 'hunter2'", "line 2: the rule needs a `pattern`"),
        ("[[mask]]\npattern = '(hunter2'", "line 2: `pattern` is not a regular expression: unclosed group"),
        ("[[mask]]\npattern = '''(?x)\nerror: hunter2\n('''", "unclosed group"),
        ("[[mask]]\npattern = 'hunter2(?-u:.)'", "invalid UTF-8"),
        ("[[mask]]\npattern = '(hunter2)*'", "matches the empty text"),
        ("[[mask]]\npattern = \"\\bhunter2\"", "single quotes"),
        ("[[mask]]\npattern = 'hunter2\\w{900}'", "more than 4 MiB"),
        ("[[mask]]\npattern = 'hunter2'\nkeys = 'a'\nin = 'names'", "have no keys"),
        ("[[mask]]\npattern = 'a'\nin = 'hunter2'", "line 3: `in` must be some of"),
        ("[[truncate]]\nbytes = 'hunter2'", "`bytes` must be a whole number"),
        ("[[truncate]]\nbytes = -1", "0 or more"),
        ("[[delete]]", "needs `keys` or `in`"),
        ("[[delete]]\nkeys = []", "1 to 1000 entries"),
        ("[[delete]]\nkeys = ['hunter2 ']", "space at an end"),
        ("[[drop]]\nsignal = 'logs'", "needs `service`"),
        ("[[drop]]\nname = 'a'\nattributes = {}", "1 to 1000 entries"),
        ("[[drop]]\nname = 'a'\nsignal = 'metrics'", "\"traces\" or \"logs\""),
        ("[[drop]]\nname = 'a'\nid = 'hunter2\"'", "`id` must be"),
        ("drop = [{ name = 'a', id = 'hunter2' }, { name = 'b', id = 'hunter2' }]", "the same `id`"),
        ("add = [{ key = 'hunter2', value = 1 }, { key = 'hunter2', value = 2 }]", "the same `key`"),
        ("[[add]]\nkey = 'a'\nvalue = ['hunter2']", "`value` must be"),
        (" \n", "the file is empty"),
    ];
    for (text, expected) in cases {
        let error = error(text);
        assert!(error.contains(expected) && !error.contains("hunter2"), "{text}: {error}");
    }
}

#[test]
fn each_limit_is_reached_and_not_passed() {
    let repeat = |rule: &str, count: usize| String::from_iter((0..count).map(|n| rule.replace('N', &n.to_string())));
    for rule in ["[[drop]]\nname = 'N'\n", "[[delete]]\nkeys = 'N'\n", "[[add]]\nkey = 'N'\nvalue = 1\n"] {
        rules(&repeat(rule, 128));
        assert!(error(&repeat(rule, 129)).contains("more than 128"));
    }
    let key = |bytes| format!("[[delete]]\nkeys = '{}'", "k".repeat(bytes));
    rules(&key(4096));
    assert!(error(&key(4097)).contains("more than 4096 bytes"));
    assert!(error(&"#".repeat((1 << 20) + 1)).contains("larger than 1 MiB"));
    assert!(error(&format!("[[drop]]\nattributes = {}", "{ a = ".repeat(100_000))).contains("not TOML"));
    assert!(error(&format!("[[drop]]\nattributes{} = 1", ".a".repeat(100_000))).contains("not TOML"));
}

#[test]
fn only_hashing_needs_a_key() {
    let file = "[[hash]]\nkeys = 'user.id'";
    assert_eq!(Rules::parse(file, None).unwrap_err(), RulesError::NoKey);
    assert_eq!(Rules::parse(file, Some("short")).unwrap_err(), RulesError::ShortKey);
    assert!(Rules::parse("[[delete]]\nkeys = 'user.id'", None).is_ok());
    assert_eq!(format!("{:?}", rules(file)), "Rules");
}

#[test]
fn the_example_loads_also_as_windows_saves_it() {
    let example = include_str!("../../../deploy/rules.toml");
    for text in [example.to_owned(), format!("\u{feff}{}", example.replace('\n', "\r\n"))] {
        assert_eq!(rules(&text).drop_ids(Signal::Logs), ["health-checks".into()]);
    }
}
