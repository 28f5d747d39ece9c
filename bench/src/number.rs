//! Numbers as the report and the chart show them.

/// Three significant digits, with commas between the thousands.
pub(crate) fn grouped(number: f64) -> String {
    let unit = 10f64.powi((number.max(1.0).log10() as i32 - 2).max(0));
    let mut digits = format!("{:.0}", (number / unit).round() * unit);
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    digits
}

#[cfg(test)]
mod tests {
    #[test]
    fn numbers_keep_three_digits_and_get_commas() {
        assert_eq!(
            [7.4, 999.0, 1234.0, 99_960.0, 12_345_678.0].map(super::grouped),
            ["7", "999", "1,230", "100,000", "12,300,000"]
        );
    }
}
