//! Repeated measurements, printed as a Markdown table.

#[derive(Default)]
pub struct Figures(Vec<(String, String, f64)>);

impl Figures {
    pub fn add(&mut self, column: &str, row: &str, value: f64) {
        self.0.push((column.to_owned(), row.to_owned(), value));
    }

    fn sorted(&self, column: &str, row: &str) -> Vec<f64> {
        let mut values: Vec<f64> =
            self.0.iter().filter(|(c, r, _)| c == column && r == row).map(|(.., value)| *value).collect();
        values.sort_by(f64::total_cmp);
        values
    }

    pub fn median(&self, column: &str, row: &str) -> Option<f64> {
        let values = self.sorted(column, row);
        values.get(values.len() / 2).copied()
    }

    pub fn columns(&self) -> Vec<&str> {
        distinct(self.0.iter().map(|(column, ..)| column.as_str()))
    }

    pub fn print(&self, title: &str) {
        let columns = self.columns();
        println!("\n| {title} | {} |\n|---|{}", columns.join(" | "), "--:|".repeat(columns.len()));
        for row in distinct(self.0.iter().map(|(_, row, _)| row.as_str())) {
            let cell = |column: &&str| match self.sorted(column, row)[..] {
                [] => String::new(),
                ref all @ [least, .., most] if round(least) != round(most) => {
                    format!("{} ({}–{})", round(all[all.len() / 2]), round(least), round(most))
                }
                [value, ..] => round(value),
            };
            println!("| {row} | {} |", columns.iter().map(cell).collect::<Vec<_>>().join(" | "));
        }
    }
}

fn distinct<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut seen = std::collections::HashSet::new();
    names.filter(|name| seen.insert(*name)).collect()
}

/// To three significant digits, or whole.
pub fn round(value: f64) -> String {
    let decimals = if value == 0.0 || value >= 100.0 {
        0
    } else if value >= 10.0 {
        1
    } else {
        2
    };
    format!("{value:.decimals$}")
}
