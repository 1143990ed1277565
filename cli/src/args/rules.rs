use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use clap::Args;
use spanferry_rules::{Rules, RulesError};
use spanferry_support::{Secret, read_text};

use super::secret;
use crate::reload;

#[derive(Args)]
#[command(next_help_heading = "Rules")]
pub struct RulesArgs {
    /// Drop, redact and add to what arrives, by the rules in this TOML file; a gateway picks up changes
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    /// The key with which rules hash; prefer the variable or the file to the flag
    #[arg(long, value_name = "SECRET")]
    hash_key: Option<String>,
    /// A file with that key
    #[arg(long, value_name = "FILE")]
    hash_key_file: Option<PathBuf>,
}

impl RulesArgs {
    /// The rules as they are now.
    pub fn load(&self) -> anyhow::Result<Option<Rules>> {
        self.open(|file, key| parse(&read(&file, key.as_ref())?))
    }

    /// Rules that follow their file and that of the key.
    pub fn follow(&self) -> anyhow::Result<Option<Rules>> {
        self.open(|file, key| reload::follow_texts("rules", move || read(&file, key.as_ref()), parse, Rules::replace))
    }

    fn open(
        &self,
        open: impl FnOnce(PathBuf, Option<Secret>) -> anyhow::Result<Rules>,
    ) -> anyhow::Result<Option<Rules>> {
        let Some(file) = &self.rules else { return Ok(None) };
        let key = secret("hash-key", &self.hash_key, &self.hash_key_file)?;
        open(file.clone(), key).map(Some).with_context(|| format!("cannot use the rules in {}", file.display()))
    }
}

/// The file's text, and then any key. The text is not trimmed as a secret is, since errors count its lines.
fn read(file: &Path, key: Option<&Secret>) -> anyhow::Result<Vec<String>> {
    let mut texts = vec![read_text(file)?];
    texts.extend(key.map(Secret::read).transpose()?);
    Ok(texts)
}

fn parse(texts: &[String]) -> anyhow::Result<Rules> {
    Rules::parse(&texts[0], texts.get(1).map(|key| key.trim())).map_err(|error| match error {
        RulesError::NoKey => anyhow!("{error} with --hash-key-file or SPANFERRY_HASH_KEY"),
        _ => error.into(),
    })
}
