//! What can go wrong in a chaos run.

use super::network::Direction;
use crate::Signal;
use crate::backend::Reply;

#[derive(Debug, Clone, Copy)]
pub enum Fault {
    Broker(usize, Blow),
    AllBrokersKilled,
    Gateway(Blow),
    Consumer(usize, Blow),
    BackendDown,
    BackendAlways(Reply),
    BackendHalfTheTime(Reply),
    BackendSizeLimit,
    /// It throttles without saying for how long, over gRPC with the code for a large message.
    BackendRateLimit,
    /// It refuses new traces, log records and data points, and takes those that it knows.
    BackendFull,
    /// It gives this answer to one of the two tenants.
    BackendWithoutTenant(Reply),
    /// The connections of the consumer that speaks gRPC stay open, and carry nothing any more.
    DeadConnections,
    Garbage(Signal),
    DeadLettersUnwritable(Signal),
    /// The partition's leader is killed, and loses up to this many batches from the end of its log.
    LogCut(Signal, i32, usize),
    /// A bit of a batch that no consumer has read yet is flipped. The number picks the bit.
    LogDamaged(Signal, i32, usize),
    /// The broker that holds just one partition of each topic is killed.
    LeaderAway,
    /// The gateway, which is host 0, or a consumer, cannot reach a peer.
    Network(usize, Peer, Direction),
}

#[derive(Debug, Clone, Copy)]
pub enum Peer {
    Broker(usize),
    AllBrokers,
    Backend,
}

#[derive(Debug, Clone, Copy)]
pub enum Blow {
    Killed,
    Terminated,
    Frozen,
}

impl Fault {
    /// Whether it is made by the backend's script.
    pub fn is_scripted(self) -> bool {
        use Fault::*;
        matches!(
            self,
            BackendAlways(_)
                | BackendHalfTheTime(_)
                | BackendSizeLimit
                | BackendRateLimit
                | BackendFull
                | BackendWithoutTenant(_)
        )
    }

    /// Whether the two cannot be in force together.
    pub fn excludes(self, other: Self) -> bool {
        use Fault::*;
        let on_backend = |fault: Self| matches!(fault, BackendDown) || fault.is_scripted();
        // Most of these are injected through Kafka, and so need it whole.
        let on_kafka = |fault| {
            matches!(
                fault,
                Broker(..)
                    | AllBrokersKilled
                    | Garbage(_)
                    | DeadLettersUnwritable(_)
                    | LogCut(..)
                    | LogDamaged(..)
                    | LeaderAway
            )
        };
        match (self, other) {
            (Gateway(_), Gateway(_)) => true,
            // Only the gateway knows of records that no consumer has seen, and only while it stays up.
            (LogCut(..), Gateway(_) | Network(0, ..)) | (Gateway(_) | Network(0, ..), LogCut(..)) => true,
            (Network(a, ..), Network(b, ..)) => a == b,
            (Consumer(a, _), Consumer(b, _)) => a == b,
            (Garbage(_), _) | (DeadLettersUnwritable(_), Garbage(_)) => false,
            (a, b) => (on_backend(a) && on_backend(b)) || (on_kafka(a) && on_kafka(b)),
        }
    }
}
