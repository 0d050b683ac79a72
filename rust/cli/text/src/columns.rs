// SPDX-License-Identifier: GPL-2.0

//! Text in aligned columns.

use comfy_table::{presets::NOTHING, CellAlignment, Table};

/// Rows of cells, two spaces apart.
pub struct Columns(Table);

impl Columns {
    pub fn left(rows: &[Vec<String>]) -> Self {
        Self::new(rows, CellAlignment::Left)
    }

    pub fn right(rows: &[Vec<String>]) -> Self {
        Self::new(rows, CellAlignment::Right)
    }

    fn new(rows: &[Vec<String>], alignment: CellAlignment) -> Self {
        let mut table = Table::new();
        table.load_preset(NOTHING).add_rows(rows);
        for column in table.column_iter_mut() {
            column.set_padding((0, 2)).set_cell_alignment(alignment);
        }
        Self(table)
    }

    pub fn widths(&self) -> Vec<usize> {
        let widths = self.0.column_max_content_widths();
        widths.into_iter().map(usize::from).collect()
    }

    pub fn lines(&self) -> Vec<String> {
        self.0.lines().map(|line| line.trim_end().into()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::Columns;

    #[test]
    fn cells_line_up_on_either_side() {
        let rows = [["a", "µs", "c"], ["long", "", "dd"]].map(|row| row.map(String::from).into());
        assert_eq!(
            Columns::left(&rows).lines(),
            ["a     µs  c", "long      dd"]
        );
        assert_eq!(
            Columns::right(&rows).lines(),
            ["   a  µs   c", "long      dd"]
        );
        assert_eq!(Columns::left(&rows).widths(), [4, 2, 2]);
    }
}
