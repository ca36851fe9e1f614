package dataset

import "encoding/json"

// The types of a Column.
const (
	TypeNumber   = "number"
	TypeYesNo    = "yes/no"
	TypeCategory = "category"
	TypeDate     = "date"
)

// maxModelRecipe bounds, in bytes, a recipe that travels in every order of a job.
const maxModelRecipe = 64 << 10

// A Recipe says how a raw row of a table becomes a row of "inputs".
type Recipe struct {
	// Columns give the features, in order.
	Columns []Column `json:"columns"`
	// Unused names the table's other columns.
	Unused []string `json:"unused,omitempty"`
	// Missing lists further spellings of a gap.
	Missing []string `json:"missing,omitempty"`
}

// A Column gives one feature, or for a category or a date several.
type Column struct {
	Name string `json:"name"`
	Type string `json:"type"`
	// Fill stands in for a gap. A date's is in seconds since 1970.
	Fill *float64 `json:"fill,omitempty"`
	// Categories each have a feature that is 1 or 0. The empty one is a gap.
	Categories []string `json:"categories,omitempty"`
	// Formats are those of a date in the source, as strftime spells them.
	Formats []string `json:"formats,omitempty"`
	// Year is subtracted from a date's year. Month, day and weekday follow.
	Year int `json:"year,omitempty"`
	// Hour adds a fifth feature to a date.
	Hour bool `json:"hour,omitempty"`
}

// Columns describes the table that the dataset was made from, if any. A table
// of plain numbers stores no recipe, since the names of its features say all.
func (m Manifest) Columns() (columns []Column) {
	if m.Recipe != nil {
		return m.Recipe.Columns
	}
	for _, name := range m.Features {
		columns = append(columns, Column{Name: name, Type: TypeNumber})
	}
	return columns
}

// ModelRecipe returns, as JSON, all that a model needs to take raw rows: the
// recipe and the scaling. It is empty if there is no table, or too wide a one.
func (m Manifest) ModelRecipe() json.RawMessage {
	whole := struct {
		Recipe
		Scaling *Scaling `json:"scaling,omitempty"`
	}{Scaling: m.Scaling}
	if m.Recipe != nil {
		whole.Recipe = *m.Recipe
	}
	whole.Columns = m.Columns()
	text, err := json.Marshal(whole)
	if err != nil || len(whole.Columns) == 0 || len(text) > maxModelRecipe {
		return nil
	}
	return text
}
