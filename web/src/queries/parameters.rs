/// What a request asks for.
pub struct Parameters {
    /// The variable part of its path, if the route has one.
    pub path: String,
    /// In order.
    pub pairs: Vec<(String, String)>,
}

impl Parameters {
    /// Empty values count as absent, as forms, Jaeger's UI and Grafana send them.
    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        let named = self.pairs.iter().filter(move |(key, value)| key == name && !value.is_empty());
        named.map(|(_, value)| value.as_str())
    }

    pub fn first(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    /// A field of a form, without the spaces around it.
    pub fn field(&self, name: &str) -> &str {
        self.first(name).unwrap_or_default().trim()
    }
}
