//! A drawn configuration, and which of its policies win.

use fastrand::Rng;
use gateway::limit::Algorithm;

pub const OWN_LIMIT: u64 = 6;

pub fn pick<T: Clone>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())].clone()
}

#[derive(Clone, Debug)]
pub struct Row {
    pub id: String,
    pub endpoint: &'static str,
    pub method: &'static str,
    pub layer: &'static str,
    pub is_shadow: bool,
    pub per: &'static str,
    pub algorithm: Algorithm,
    /// Limits with their windows.
    pub rates: Vec<(u64, u64)>,
    pub burst: Option<u64>,
    /// `None` for the number in the reply's `X-Cost`.
    pub cost: Option<u64>,
    /// In place of that header, the tokens in the reply's body, of which this many are reserved.
    pub reserved_tokens: Option<u64>,
    /// Whether it has a condition, which holds for ann.
    pub is_for_ann: bool,
    /// Whether acme has [`OWN_LIMIT`].
    pub takes_own_limit: bool,
    pub counts_only_401: bool,
    pub resets_on_200: bool,
    pub on_failure: &'static str,
}

impl Row {
    pub fn draw(rng: &mut Rng, number: usize) -> Self {
        use Algorithm::*;
        let algorithm = pick(
            rng,
            &[SlidingWindow, SlidingWindow, SlidingWindow, FixedWindow, TokenBucket, LeakyBucket, Concurrency],
        );
        let waits_for_reply = |rng: &mut Rng| algorithm != Concurrency && rng.u8(..5) == 0;
        let pers = ["client", "ip", "global", "header:X-User", "cookie:u", "ip+body:u", "ip+query:u+method"];
        let mut row = Self {
            id: format!("p{number}"),
            endpoint: pick(rng, &["", "/a", "/a", "/b"]),
            method: pick(rng, &["", "", "POST", "PUT"]),
            layer: pick(rng, &["main", "main", "second", "third"]),
            is_shadow: rng.u8(..6) == 0,
            per: pick(rng, &pers),
            algorithm,
            rates: vec![(
                0,
                if algorithm == Concurrency { gateway::limit::LEASE } else { pick(rng, &[700, 1000, 3000]) },
            )],
            burst: (matches!(algorithm, TokenBucket | LeakyBucket) && rng.bool()).then(|| rng.u64(1..6)),
            cost: if waits_for_reply(rng) { None } else { Some(pick(rng, &[1, 1, 1, 2])) },
            reserved_tokens: None,
            is_for_ann: false,
            takes_own_limit: false,
            counts_only_401: waits_for_reply(rng),
            resets_on_200: waits_for_reply(rng),
            on_failure: pick(rng, &["open", "local", "closed"]),
        };
        if algorithm != Concurrency && row.burst.is_none() && rng.u8(..4) == 0 {
            row.rates.push((0, 8000));
        }
        // Above 128 the sliding window merges its entries.
        if algorithm == SlidingWindow && row.cost.is_some() && rng.u8(..6) == 0 {
            row.cost = Some(50);
        }
        row.draw_limits(rng);
        let rng = &mut Rng::with_seed(rng.get_seed());
        row.reserved_tokens = (row.cost.is_none() && rng.bool()).then(|| rng.u64(1..4));
        row.is_for_ann = rng.u8(..5) == 0;
        let is_plain_window = matches!(algorithm, SlidingWindow | FixedWindow) && row.cost != Some(50);
        row.takes_own_limit = is_plain_window && row.rates.len() == 1 && rng.u8(..4) == 0;
        row
    }

    pub fn suits_decision_mode(&self) -> bool {
        let needs_reply = self.cost.is_none() || self.counts_only_401 || self.resets_on_200;
        !needs_reply && self.algorithm != Algorithm::Concurrency && !self.per.contains("body")
    }

    pub fn draw_limits(&mut self, rng: &mut Rng) {
        let (mut limit, scale) = (0, if self.cost == Some(50) { 50 } else { 1 });
        for rate in &mut self.rates {
            limit += pick(rng, &[0, 1, 1, 2, 2, 3, 3, 4, 5, 8, 30]) * scale;
            rate.0 = limit;
        }
    }

    pub fn as_it_is_for(&self, client: Option<&str>) -> Self {
        let mut row = self.clone();
        if self.takes_own_limit && client == Some("acme") {
            row.rates[0].0 = OWN_LIMIT;
        }
        row
    }

    fn line(&self) -> String {
        let Self { id, endpoint, method, layer, per, on_failure, .. } = self;
        let rate = |(limit, window): &(u64, u64)| match self.algorithm {
            Algorithm::Concurrency => limit.to_string(),
            _ => format!("{limit}/{window}ms"),
        };
        let (limit, algorithm) = (self.rates.iter().map(rate).collect::<Vec<_>>().join(" "), self.algorithm.name());
        let burst = self.burst.map(|burst| burst.to_string()).unwrap_or_default();
        let cost_and_reserve = match (self.cost, self.reserved_tokens) {
            (Some(cost), _) => format!("{cost},"),
            (None, Some(reserved)) => format!("output_tokens,{reserved}"),
            (None, None) => "response:X-Cost,".to_owned(),
        };
        let text_if = |is_so: bool, text| if is_so { text } else { "" };
        let (mode, count_on, reset_on) = (
            text_if(self.is_shadow, "shadow"),
            text_if(self.counts_only_401, "401"),
            text_if(self.resets_on_200, "200"),
        );
        let (when, limit_from) =
            (text_if(self.is_for_ann, "header:X-User = a*"), text_if(self.takes_own_limit, "client:own"));
        format!(
            "{id},{endpoint},{method},{layer},{mode},{per},{algorithm},{limit},{burst},{cost_and_reserve},{count_on},{reset_on},{on_failure},{when},{limit_from}\n"
        )
    }
}

pub fn table(rows: &[Row]) -> String {
    let header = "id,endpoint,method,layer,mode,per,algorithm,limit,burst,cost,reserve,count_on,reset_on,on_failure,when,limit_from\n";
    rows.iter().fold(header.to_owned(), |table, row| table + &row.line())
}

/// The rows that apply to one reading. `has_tier` says that an unlimited tier takes part in `main`.
pub fn winners<'a>(rows: &'a [Row], path: &str, method: &str, user: &str, has_tier: bool) -> Vec<&'a Row> {
    let matches = |row: &&Row| {
        [path, ""].contains(&row.endpoint) && [method, ""].contains(&row.method) && (user == "ann" || !row.is_for_ann)
    };
    let rank = |row: &Row| (row.endpoint.is_empty(), !row.is_for_ann, row.method.is_empty());
    let best_beside = |row: &Row| {
        let rivals =
            rows.iter().filter(matches).filter(|other| (other.layer, other.is_shadow) == (row.layer, row.is_shadow));
        rivals.min_by_key(|other| rank(other)).unwrap().id.clone()
    };
    let loses_to_tier = |row: &Row| has_tier && row.layer == "main" && !row.is_shadow && row.endpoint.is_empty();
    rows.iter().filter(matches).filter(|row| best_beside(row) == row.id && !loses_to_tier(row)).collect()
}
