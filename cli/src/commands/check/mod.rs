mod risks;

use std::io::{Write, stdout};
use std::time::Duration;

use anyhow::ensure;
use spanferry_buffer::kafka::{self, KafkaSettings, TopicConfig, TopicSpec, TopicWriter, WriterSettings};
use spanferry_consumer::dead_letters;
use spanferry_consumer::lag::LagProbe;
use spanferry_schema::Batch;
use tokio::runtime::Handle;

use crate::args::{BackendArgs, GroupArgs, TopicArgs, optional, switch};
use crate::output::{self, printable};

/// The `max.message.bytes` that a new topic gets from most clusters.
const USUAL_LIMIT: usize = 1 << 20;

#[derive(clap::Args)]
#[command(mut_arg("backend", optional))]
pub struct Args {
    /// Exit with 1 on a risk too, not only on a failure
    #[arg(long, value_parser = switch())]
    strict: bool,
    #[command(flatten)]
    source: GroupArgs,
    #[command(flatten)]
    topic: TopicArgs,
    #[command(flatten)]
    backend: BackendArgs,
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
        let topic = &self.source.kafka.topic;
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
        let (client, topic) = (self.kafka.observer(&self.source.group, &[])?, &self.source.kafka.topic);
        let watermarks = kafka::watermarks(&client, topic, &kafka::find_topic(&client, topic)?.partitions)?;
        let last_records =
            watermarks.into_iter().map(|(partition, marks)| (partition, (marks.high - 1).max(marks.low)..marks.high));
        let mut scan = kafka::Scan::new(&client, topic, last_records)?.patience(Duration::from_secs(5));
        Ok(if scan.next().transpose()?.is_some() { "read a record" } else { "not tried, since the topic is empty" })
    }
}

fn check_backends(args: &Args, report: &mut Report) -> anyhow::Result<()> {
    let (backends, empty) = (args.backend.open_all(&args.source.group)?, Batch::parse(Vec::new())?.batch);
    for backend in &backends {
        let which = if backends.len() > 1 { format!("of group {}: ", backend.group) } else { String::new() };
        let accepted =
            format!("{which}accepted an empty request; whether it stores before it answers cannot be seen from here");
        let answer = Handle::current().block_on(backend.storer.store(empty.clone()));
        report.judge("backend", answer.map(|_| accepted).map_err(|error| format!("{which}{error}")));
    }
    Ok(())
}

fn check(args: &Args) -> anyhow::Result<()> {
    let mut report = Report::default();
    let spec = args.topic.spec(&args.source.kafka.topic);
    let kafka = args.source.kafka.settings().and_then(|kafka| Ok(spec.validate().map(|()| kafka)?));
    report.judge("configuration", kafka.as_ref().map(|_| "is valid").map_err(|error| format!("{error:#}")));
    if let Ok(kafka) = kafka
        && let Err(error) = (Checker { kafka, source: &args.source, spec, report: &mut report }).run()
    {
        report.fail("brokers", error);
    }
    if !args.backend.is_given() {
        report.say("-", "backend", "not checked; name it with --backend");
    } else if let Err(error) = check_backends(args, &mut report) {
        report.fail("backend", format!("{error:#}"));
    }
    let summary = format!("failures: {}, risks: {}", report.failures, report.risks);
    ensure!(report.failures == 0 && !(args.strict && report.risks > 0), summary);
    Ok(writeln!(stdout(), "\n{summary}")?)
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    tokio::task::spawn_blocking(move || check(&args)).await?
}
