package mlp

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
)

const sales = `{"columns": [
	{"name": "Price", "type": "number", "fill": 7},
	{"name": "colour", "type": "category", "categories": ["", "1", "Red"]},
	{"name": "sold", "type": "yes/no", "fill": 0.25},
	{"name": "when", "type": "date", "fill": 86400, "formats": ["%d/%m/%Y"], "year": 2024, "hour": true},
	{"name": "box.width", "type": "number"}
], "unused": ["id"], "missing": ["-999"],
"scaling": {"mean": [1,0,0,0,0,0,0,0,0,0,0], "scale": [2,1,1,1,1,1,1,1,1,1,1]}}`

func encodeSale(t *testing.T, text string) ([]float32, error) {
	r, err := parseRecipe([]byte(sales), 11)
	if err != nil {
		t.Fatal(err)
	}
	var row map[string]any
	if err := json.Unmarshal([]byte(text), &row); err != nil {
		t.Fatal(err)
	}
	return r.appendRow(nil, row)
}

func TestARawRowIsEncodedHoweverItIsSpelled(t *testing.T) {
	full := []float32{600, 0, 0, 1, 1, 0, 2, 1, 3, 18.5, 0.125}
	gaps := []float32{3, 1, 0, 0, 0.25, -54, 1, 2, 4, 0, 2}
	for text, want := range map[string][]float32{
		`{"Price": 1201, "colour": "Red", "sold": true, "when": "2024-02-01T18:30:00Z", "box": {"width": 0.125}}`:            full,
		`{"price": "$1,201.00", "COLOUR": " red", "sold": "Y", "when": "01/02/2024 6:30 pm", "box.width": "12.5%", "id": 1}`: full,
		`{"box.width": 2}`: gaps,
		`{"box.width": 2, "Price": -999, "colour": null, "sold": "NA", "when": ""}`: gaps,
		`{"box.width": 2, "colour": "1.0"}`:                                         {3, 0, 1, 0, 0.25, -54, 1, 2, 4, 0, 2},
		`{"box.width": 2, "colour": "unseen"}`:                                      {3, 0, 0, 0, 0.25, -54, 1, 2, 4, 0, 2},
	} {
		if got, err := encodeSale(t, text); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %v, %v", text, got, err)
		}
	}
}

func TestABadRawRowNamesItsColumn(t *testing.T) {
	for text, want := range map[string]string{
		`{"box.width": 2, "color": "red"}`:   `no column "color"`,
		`{"box.width": "1,234"}`:             `column "box.width": "1,234" is not a number`,
		`{"box.width": 2, "sold": "maybe"}`:  `column "sold": "maybe" is neither`,
		`{"box.width": 2, "when": "Monday"}`: `column "when": "Monday" is not a date`,
		`{"Price": 1}`:                       `column "box.width": its value is missing`,
		`{"id": 1}`:                          "none of the model's columns",
	} {
		if _, err := encodeSale(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

func TestARecipeMustFitItsModel(t *testing.T) {
	for want, text := range map[string]string{
		"does not give the 11 inputs": strings.Replace(sales, `"hour": true`, `"hour": false`, 1),
		"unknown type":                strings.Replace(sales, "yes/no", "sound", 1),
		"two columns":                 strings.Replace(sales, "sold", "PRICE", 1),
	} {
		if _, err := parseRecipe([]byte(text), 11); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
