package tomlfile

import (
	"encoding"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// findBare names the first number that should have had a unit, for which the
// decoder gives no place. It returns nil if there is none.
func findBare(name string, text []byte, root reflect.Type) error {
	var parser unstable.Parser
	var visit func(table []string, pair *unstable.Node) error
	visit = func(table []string, pair *unstable.Node) error {
		key, value := keyOf(table, pair), pair.Value()
		if value.Kind == unstable.InlineTable {
			for inner := value.Children(); inner.Next(); {
				if err := visit(key, inner.Node()); err != nil {
					return err
				}
			}
		} else if t := typeAt(root, key); t != nil && value.Kind != unstable.Array {
			if unit, ok := reflect.New(t).Interface().(encoding.TextUnmarshaler); ok {
				if err := unit.UnmarshalText(value.Data); err != nil {
					first := pair.Key()
					first.Next()
					at := parser.Shape(first.Node().Raw).Start
					return fmt.Errorf("%s:%d:%d: %s: %w", name, at.Line, at.Column, strings.Join(key, "."), err)
				}
			}
		}
		return nil
	}
	var table []string
	for parser.Reset(text); parser.NextExpression(); {
		if e := parser.Expression(); e.Kind != unstable.KeyValue {
			table = keyOf(nil, e)
		} else if err := visit(table, e); err != nil {
			return err
		}
	}
	return nil
}

func keyOf(table []string, node *unstable.Node) []string {
	key := slices.Clone(table)
	for parts := node.Key(); parts.Next(); {
		key = append(key, string(parts.Node().Data))
	}
	return key
}
