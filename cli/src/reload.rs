//! Settings that follow their files.

use std::time::Duration;

use spanferry_buffer::Secret;
use spanferry_schema::Every;

/// Loads a value from `sources`, and updates it whenever they change. A change that does not load is reported,
/// and the last good value stays, since files are often replaced one after the other.
pub fn follow<T: Clone + Send + 'static>(
    sources: Vec<Secret>,
    load: fn(&[String]) -> anyhow::Result<T>,
    replace: fn(&T, &T),
) -> anyhow::Result<T> {
    let read = move || sources.iter().map(Secret::read).collect::<Result<Vec<_>, _>>();
    let mut loaded = read()?;
    let value = load(&loaded)?;
    let shared = value.clone();
    let mut refresh = move || {
        let current = read()?;
        if current != loaded {
            replace(&shared, &load(&current)?);
            loaded = current;
            tracing::info!("picked up changed credentials");
        }
        anyhow::Ok(())
    };
    std::thread::Builder::new().name("reload".into()).spawn(move || {
        let mut warnings = Every::default();
        loop {
            std::thread::sleep(Duration::from_secs(1));
            if let Some(error) = refresh().err().filter(|_| warnings.is_due()) {
                tracing::warn!("keeping the earlier credentials: {error:#}");
            }
        }
    })?;
    Ok(value)
}
