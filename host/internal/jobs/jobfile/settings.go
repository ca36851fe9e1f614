package jobfile

import (
	"bytes"
	"encoding/json"
	"strconv"
	"strings"
)

// Settings is a plugin's own table. Its numbers arrive as they were
// written, since 1.0 is not 1 to a Python script, and a seed may need 64 bits.
type Settings map[string]any

// MarshalJSON implements json.Marshaler.
func (s Settings) MarshalJSON() ([]byte, error) { return json.Marshal(spell(map[string]any(s))) }

// UnmarshalJSON implements json.Unmarshaler.
func (s *Settings) UnmarshalJSON(text []byte) error {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	return decoder.Decode((*map[string]any)(s))
}

func spell(value any) any {
	switch v := value.(type) {
	case float64:
		text := strconv.FormatFloat(v, 'g', -1, 64)
		if !strings.ContainsAny(text, ".e") {
			text += ".0" // NaN and Inf stay invalid, and fail the encoding
		}
		return json.Number(text)
	case []any:
		list := make([]any, len(v))
		for i, item := range v {
			list[i] = spell(item)
		}
		return list
	case map[string]any:
		table := make(map[string]any, len(v))
		for key, item := range v {
			table[key] = spell(item)
		}
		return table
	}
	return value
}
