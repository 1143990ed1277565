//! Programs that export all three signals through an OpenTelemetry SDK with its default settings.
//!
//! Each emits the same content, as the service `checkout` and the scope `shop`. For each `number` from 0 to 19:
//!
//! - a root span `order` with the attributes `run` and `number`, printed as `TRACE_ID SPAN_ID NUMBER`;
//! - an INFO log `order NUMBER` with the same attributes, inside the span if the number is even;
//! - 1 for the counter `orders.placed`, and the number for the gauge `orders.last` and the histogram `orders.size`,
//!   all with the attribute `run`.
//!
//! Java adds metrics about its own queues, in other scopes. A failed export shows on stderr, not in the exit status.

use std::process::Command;

use anyhow::Result;

use crate::net::loopback;
use crate::{tools, workspace};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sdk {
    Python,
    Go,
    Java,
}

impl Sdk {
    pub const ALL: [Self; 3] = [Self::Python, Self::Go, Self::Java];

    /// Otherwise it sends protobuf over HTTP.
    pub fn uses_grpc(self) -> bool {
        self != Self::Go
    }

    /// The program, sending to this port on loopback.
    pub fn command(self, port: u16, run: &str) -> Result<Command> {
        let mut command = self.program()?;
        command.arg(run);
        // Inherited variables could change the SDK's settings, name a proxy, or make the JVM write to stderr.
        command.env_clear();
        command.env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}", loopback(port)));
        Ok(command)
    }

    fn program(self) -> Result<Command> {
        let mut command;
        match self {
            Self::Python => {
                command = Command::new(tools::which("python")?);
                command.arg(workspace().join("integration-tests/clients/python_signals.py"));
            }
            Self::Go => {
                command = Command::new(tools::which("go-client")?);
                command.arg("signals");
            }
            Self::Java => {
                command = Command::new(tools::need("java", "default-jre-headless")?);
                command.current_dir(tools::which("java-client")?);
                command.args(["-cp", ".:*", "Signals"]);
            }
        }
        Ok(command)
    }
}
