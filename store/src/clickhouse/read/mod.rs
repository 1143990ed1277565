//! Searches.

use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use spanferry_schema::{TraceId, async_trait};

use super::ClickHouse;
use crate::tables::{Stretch, Tables};
use crate::{Dependency, Error, LogQuery, Operation, Query, StoredLog, StoredSpan};

impl ClickHouse {
    async fn search<T>(&self) -> Result<T, Error> {
        self.select("SELECT 1", &[]).await?;
        Err(Error::Query("searching ClickHouse is not built".into()))
    }
}

#[async_trait]
impl Tables for ClickHouse {
    async fn spans(&self, _: &Query, _: Stretch) -> Result<Vec<StoredSpan>, Error> {
        self.search().await
    }

    async fn logs(&self, _: &LogQuery, _: Stretch) -> Result<Vec<StoredLog>, Error> {
        self.search().await
    }

    async fn trace(&self, _: TraceId, _: usize) -> Result<Vec<StoredSpan>, Error> {
        self.search().await
    }

    async fn services(&self) -> Result<Vec<String>, Error> {
        self.search().await
    }

    async fn operations(&self, _: &str) -> Result<Vec<Operation>, Error> {
        self.search().await
    }

    async fn dependencies(&self, _: RangeInclusive<SystemTime>) -> Result<Vec<Dependency>, Error> {
        self.search().await
    }

    async fn expire(&self, age: Duration) -> Result<u64, Error> {
        self.set_retention(age).await.map(|()| 0)
    }
}
