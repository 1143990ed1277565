use std::path::PathBuf;

use clap::Args;
use spanferry_gateway::{Tls, Tokens};

use super::secret;
use crate::reload;

#[derive(Args)]
#[command(next_help_heading = "General")]
pub struct AdminArgs {
    /// Require this token on the admin address, except for its probes; browsers give it as the password
    #[arg(long, value_name = "SECRET")]
    admin_token: Option<String>,
    /// Require one of the tokens in this file, one per line; changes are picked up
    #[arg(long, value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
    /// Speak TLS on the admin address with this certificate chain (PEM)
    #[arg(long, value_name = "FILE")]
    admin_tls_cert: Option<PathBuf>,
    /// Its key (PEM)
    #[arg(long, value_name = "FILE")]
    admin_tls_key: Option<PathBuf>,
}

impl AdminArgs {
    pub fn tls(&self) -> anyhow::Result<Option<Tls>> {
        reload::tls("admin-tls", &self.admin_tls_cert, &self.admin_tls_key, &None)
    }

    pub fn tokens(&self) -> anyhow::Result<Option<Tokens>> {
        secret("admin-token", &self.admin_token, &self.admin_token_file)?.map(reload::tokens).transpose()
    }
}
