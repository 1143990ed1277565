mod risks;

use std::io::{Write, stdout};
use std::time::Duration;

use anyhow::ensure;
use spanferry_buffer::kafka::{self, KafkaSettings, TopicConfig, TopicSpec, TopicWriter, WriterSettings};
use spanferry_consumer::dead_letters;
use spanferry_consumer::lag::LagProbe;
use spanferry_schema::{Batch, Signal};
use tokio::runtime::Handle;

use crate::args::{BackendArgs, GroupArgs, SamplingArgs, SignalsArgs, TopicArgs, flag_for, switch};
use crate::output::{self, printable};
use crate::topics::Selection;

/// The `max.message.bytes` that a new topic gets from most clusters.
const USUAL_LIMIT: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// Exit with 1 on a risk too, not only on a failure
    #[arg(long, value_parser = switch())]
    strict: bool,
    #[command(flatten)]
    source: GroupArgs,
    #[command(flatten)]
    signals: SignalsArgs,
    #[command(flatten)]
    topic: TopicArgs,
    #[command(flatten)]
    backend: BackendArgs,
    #[command(flatten)]
    sampling: SamplingArgs,
}

#[derive(Default)]
struct Report {
    risks: usize,
    failures: usize,
}

impl Report {
    fn say(&self, verdict: &str, subject: &str, text: impl ToString) {
        let _ = writeln!(stdout(), "{verdict:<6}{subject:<15}{}", printable(&text.to_string()));
    }

    fn risk(&mut self, subject: &str, text: impl ToString) {
        self.risks += 1;
        self.say("RISK", subject, text);
    }

    fn fail(&mut self, subject: &str, text: impl ToString) {
        self.failures += 1;
        self.say("FAIL", subject, text);
    }

    fn judge(&mut self, subject: &str, outcome: Result<impl ToString, impl ToString>) {
        match outcome {
            Ok(text) => self.say("ok", subject, text),
            Err(cause) => self.fail(subject, cause),
        }
    }
}

struct Checker<'a> {
    kafka: KafkaSettings,
    source: &'a GroupArgs,
    /// What the gateway would create.
    spec: TopicSpec,
    report: &'a mut Report,
}

impl Checker<'_> {
    fn run(&mut self) -> Result<(), kafka::Error> {
        let topic = &self.spec.name.clone();
        let (replication, main) = self.topic("topic", &self.spec.clone(), risks::main_topic)?;
        let against_main = |config: &TopicConfig| risks::dead_letters(config, &main.clone().unwrap_or_default());
        let main_limit = main.as_ref().map_or(Some(USUAL_LIMIT), |main| main.max_message_bytes);
        self.topic("dead letters", &dead_letters::topic_spec(topic, replication, main_limit), against_main)?;
        let Some(main) = main else {
            self.report
                .risk("topic", "its replicas and the rights to it are not checked; run this again once it exists");
            return Ok(());
        };
        if !main.compacted {
            let written = Handle::current().block_on(self.write_empty_record());
            self.report.judge("writing", written.map(|()| "wrote an empty record, which consumers skip"));
        }
        self.report.judge("reading", self.read());
        let backlog = LagProbe::new(&self.kafka, topic, &self.source.group).and_then(|probe| {
            let mut probe = probe.thorough();
            probe.measure(&probe.topic()?.partitions)
        });
        match backlog {
            Ok(backlog) if backlog.headroom().is_some_and(|headroom| Some(headroom) < backlog.age()) => {
                let headroom = output::or_unknown(backlog.headroom());
                self.report.risk("group", format!("undelivered records may expire in {headroom}; see `spanferry lag`"));
            }
            other => self.report.judge(
                "group",
                other.map(|backlog| format!("{} is {} records behind", self.source.group, backlog.records())),
            ),
        }
        Ok(())
    }

    /// Returns the replicas that the topic would get.
    fn creation(&mut self, subject: &str, spec: &TopicSpec) -> usize {
        let creation = match kafka::plan_creation(&self.kafka, spec) {
            Ok(creation) => creation,
            Err(error) => {
                self.report.fail(subject, error);
                return spec.replication.unwrap_or(1) as usize;
            }
        };
        let shape = format!("partitions {}, replicas {}", spec.partitions, creation.replication);
        let text = format!("{} does not exist yet, and can be created when it is needed: {shape}", spec.name);
        self.report.say("ok", subject, text);
        if let Some(warning) = creation.warning() {
            self.report.risk(subject, warning);
        }
        creation.replication as usize
    }

    /// The replicas that the topic has or would get, and its settings if it exists.
    fn topic(
        &mut self,
        subject: &str,
        spec: &TopicSpec,
        own_risks: impl Fn(&TopicConfig) -> Vec<String>,
    ) -> Result<(usize, Option<TopicConfig>), kafka::Error> {
        let name = &spec.name;
        let topic = match kafka::find_topic(&self.kafka.observer(&self.source.group, &[])?, name) {
            Ok(topic) => topic,
            Err(kafka::Error::NoTopic(_)) => return Ok((self.creation(subject, spec), None)),
            Err(error @ kafka::Error::Topic { .. }) => {
                self.report.fail(subject, error);
                return Ok((1, None));
            }
            Err(error) => return Err(error),
        };
        let config = kafka::describe_topic(&self.kafka, name)?;
        let retention = config.retention.map_or(
            if config.max_message_bytes.is_some() { "unlimited" } else { "unknown" }.into(),
            output::span_of_time,
        );
        self.report.say(
            "ok",
            subject,
            format!(
                "{name}: partitions {}, replicas {}, retention {retention}",
                topic.partitions.len(),
                topic.replication
            ),
        );
        if !topic.leaderless.is_empty() {
            self.report.fail(subject, format!("partitions {:?} have no leader; start their brokers", topic.leaderless));
        }
        if config.compacted {
            self.report.fail(subject, kafka::COMPACTED);
        }
        for risk in risks::durability(topic.replication, &config).into_iter().chain(own_risks(&config)) {
            self.report.risk(subject, risk);
        }
        Ok((topic.replication, Some(config)))
    }

    async fn write_empty_record(&self) -> Result<(), kafka::Error> {
        let writer = TopicWriter::start(WriterSettings::new(self.kafka.clone(), self.spec.clone()))?;
        writer.first_attempt().await;
        let connection = writer.current()?;
        let write = connection.write();
        write.send(None, Some(&[]), None).await;
        write.confirm().await.map_err(|unconfirmed| unconfirmed.error)
    }

    fn read(&self) -> Result<&'static str, kafka::Error> {
        let client = self.kafka.observer(&self.source.group, &[])?;
        let topic = &self.spec.name;
        let watermarks = kafka::watermarks(&client, topic, &kafka::find_topic(&client, topic)?.partitions)?;
        let last_records =
            watermarks.into_iter().map(|(partition, marks)| (partition, (marks.high - 1).max(marks.low)..marks.high));
        let mut scan = kafka::Scan::new(&client, topic, last_records)?.patience(Duration::from_secs(5));
        Ok(if scan.next().transpose()?.is_some() { "read a record" } else { "not tried, since the topic is empty" })
    }
}

fn check_backends(args: &Args, signal: Signal, report: &mut Report) -> anyhow::Result<()> {
    let backends = &args.backend.open_all(&[signal], &args.source.group, None, None)?.by_signal[signal];
    for backend in backends {
        let of_signal = if signal == Signal::Traces { String::new() } else { format!("for {signal}: ") };
        let which = if backends.len() > 1 { format!("of group {}: {of_signal}", backend.group) } else { of_signal };
        if let Some(clickhouse) = &backend.clickhouse {
            match Handle::current().block_on(clickhouse.check(signal)) {
                Ok(durability) => {
                    report.say("ok", "backend", format!("{which}{}", durability.summary));
                    durability.risks.iter().for_each(|risk| report.risk("backend", format!("{which}{risk}")));
                }
                Err(error) => report.fail("backend", format!("{which}{error}")),
            }
            continue;
        }
        let accepted =
            format!("{which}accepted an empty request; whether it stores before it answers cannot be seen from here");
        let answer = Handle::current().block_on(backend.storer.store(Batch::empty(signal)));
        report.judge("backend", answer.map(|_| accepted).map_err(|error| format!("{which}{error}")));
    }
    Ok(())
}

fn check_topics(args: &Args, kafka: &KafkaSettings, selection: &Selection, report: &mut Report) -> anyhow::Result<()> {
    let topics = selection.resolve(kafka, &args.source.group)?;
    for &signal in selection.signals().iter().filter(|&&signal| topics.iter().all(|(other, _)| *other != signal)) {
        report.risk("topic", format!("no topic matches the pattern for {signal}"));
    }
    for (_, topic) in topics {
        Checker { kafka: kafka.clone(), source: &args.source, spec: args.topic.spec(&topic), report }.run()?;
    }
    Ok(())
}

fn check(args: &Args) -> anyhow::Result<()> {
    let mut report = Report::default();
    let signals = args.signals.signals();
    let configure = || anyhow::Ok((args.source.kafka.settings()?, args.signals.select(&args.source.kafka, &signals)?));
    let configured = configure();
    report.judge("configuration", configured.as_ref().map(|_| "is valid").map_err(|error| format!("{error:#}")));
    match args.sampling.check() {
        Ok(0) => {}
        files => report.judge("tail sampling", files.map(|_| "is valid").map_err(|error| format!("{error:#}"))),
    }
    if let Ok((kafka, selection)) = configured
        && let Err(error) = check_topics(args, &kafka, &selection, &mut report)
    {
        report.fail("brokers", error);
    }
    for &signal in &signals {
        if !args.backend.is_given(signal) {
            report.say("-", "backend", format!("not checked; name it with {}", flag_for(signal, "backend")));
        } else if let Err(error) = check_backends(args, signal, &mut report) {
            report.fail("backend", format!("{error:#}"));
        }
    }
    let summary = format!("failures: {}, risks: {}", report.failures, report.risks);
    ensure!(report.failures == 0 && !(args.strict && report.risks > 0), summary);
    Ok(writeln!(stdout(), "\n{summary}")?)
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    tokio::task::spawn_blocking(move || check(&args)).await?
}
