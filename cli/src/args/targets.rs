//! The values of `--backend`, and the consumer group of each.

use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::{Context, bail, ensure};
use spanferry_backends::BackendUrl;

/// `URL` or `GROUP=URL`.
#[derive(Clone)]
pub struct Target<'a> {
    pub group: Option<&'a str>,
    pub url: BackendUrl<'a>,
}

fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || "._-".contains(c)
}

/// Takes the group off a value that starts with `GROUP=`.
pub fn split_group(text: &str) -> (Option<&str>, &str) {
    match text.split_once('=') {
        Some((group, rest)) if !group.is_empty() && group.chars().all(is_in_name) => (Some(group), rest),
        _ => (None, text),
    }
}

pub fn parse(values: &[String]) -> Vec<Target<'_>> {
    let one = |text| {
        let (group, url) = split_group(text);
        Target { group, url: BackendUrl::parse(url) }
    };
    values.iter().map(|value| value.trim()).filter(|value| !value.is_empty()).map(one).collect()
}

impl Target<'_> {
    /// Whether it names `address`, on which this process listens.
    pub fn points_at(&self, address: &str) -> bool {
        let resolve = |text: &str| text.to_socket_addrs().into_iter().flatten().collect::<Vec<_>>();
        let same = |own: &SocketAddr, named: &SocketAddr| {
            own.ip() == named.ip() || (own.ip().is_unspecified() && named.ip().is_loopback())
        };
        let has_port =
            self.url.host().is_some() && self.url.authority().rsplit(':').next() == address.rsplit(':').next();
        has_port
            && resolve(address).iter().any(|own| resolve(self.url.authority()).iter().any(|named| same(own, named)))
    }

    /// Depends on nothing but the URL, so that no backend ever inherits another's offsets.
    fn suffix(&self) -> String {
        // A path may hold an API key, and groups show in logs and metrics.
        let place = if self.url.host().is_some() { self.url.authority() } else { self.url.place() };
        let words = format!("{} {place}", self.url.scheme());
        words.split(|c| !is_in_name(c)).filter(|word| !word.is_empty()).flat_map(|word| ["-", word]).collect()
    }
}

/// Each target with its group. Only a lone one gets `group` itself.
pub fn with_groups<'a>(targets: &[Target<'a>], group: &str) -> anyhow::Result<Vec<(String, Target<'a>)>> {
    let mut named: Vec<(String, Target<'a>)> = Vec::new();
    for target in targets {
        let derived = || if targets.len() == 1 { group.to_owned() } else { format!("{group}{}", target.suffix()) };
        let name = target.group.map_or_else(derived, String::from);
        ensure!(
            named.iter().all(|(other, _)| *other != name),
            "two backends would share the group {name}, and each get half of the spans; name them: --backend GROUP=URL"
        );
        named.push((name, target.clone()));
    }
    Ok(named)
}

/// For commands that deliver to one backend: the only one, or that of `group`.
pub fn choose<'a>(targets: &[Target<'a>], group: &str) -> anyhow::Result<Target<'a>> {
    let belongs =
        |target: &&Target<'a>| target.group.map_or_else(|| group.ends_with(&target.suffix()), |own| own == group);
    match targets {
        [] => bail!("name the backend with --backend"),
        [only] => Ok(only.clone()),
        _ => targets
            .iter()
            .find(belongs)
            .cloned()
            .context("there are several backends; give one, or its group with --group"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn groups(values: &[&str]) -> anyhow::Result<Vec<String>> {
        let values: Vec<String> = values.iter().map(|value| value.to_string()).collect();
        Ok(with_groups(&parse(&values), "g")?.into_iter().map(|(group, _)| group).collect())
    }

    #[test]
    fn a_group_follows_its_backend_and_shows_no_secret() {
        let (tempo, file) = ("https://me:hunter2@tempo:4318/hunter2?key=a@hunter2", "file:/var/a=b.jsonl");
        assert_eq!(groups(&[tempo]).unwrap(), ["g"]);
        assert_eq!(
            groups(&[tempo, file, "old=stdout"]).unwrap(),
            ["g-https-tempo-4318", "g-file-var-a-b.jsonl", "old"]
        );
        assert_eq!(groups(&[file, tempo]).unwrap(), ["g-file-var-a-b.jsonl", "g-https-tempo-4318"]);
        assert!(groups(&["http://tempo/a", "http://tempo/b"]).is_err());
    }
}
