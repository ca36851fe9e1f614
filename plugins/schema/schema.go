// Package schema is the validator that checks DHT values against a JSON Schema
// for each key prefix.
package schema

import (
	"bytes"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/hypha-host/hypha/sdk"
)

//go:embed plugin.json
var manifest []byte

// Plugin returns the validator "schema". It is off until configured.
func Plugin() sdk.Plugin {
	return sdk.Plugin{Manifest: manifest, New: func() any { return new(validator) }}
}

type validator struct{ rules []rule }

type rule struct {
	prefix string
	schema *jsonschema.Schema
}

func (v *validator) Configure(settings json.RawMessage) error {
	var config struct {
		Rules []struct {
			Prefix string
			Schema json.RawMessage
		}
	}
	if err := json.Unmarshal(settings, &config); err != nil {
		return err
	}
	for i, r := range config.Rules {
		schema, err := compile(r.Schema)
		if err != nil {
			return fmt.Errorf("rules.%d.schema, for the prefix %q: %w", i, r.Prefix, err)
		}
		v.rules = append(v.rules, rule{r.Prefix, schema})
	}
	return nil
}

func compile(source []byte) (*jsonschema.Schema, error) {
	var text string
	if json.Unmarshal(source, &text) == nil {
		source = []byte(text)
	}
	doc, err := jsonschema.UnmarshalJSON(bytes.NewReader(source))
	if err != nil {
		return nil, err
	}
	c := jsonschema.NewCompiler()
	if err := c.AddResource("rule:///", doc); err != nil {
		return nil, err
	}
	return c.Compile("rule:///")
}

// Validate applies every rule whose prefix the key has.
func (v *validator) Validate(r sdk.Record) error {
	if r.Subject != sdk.SubjectRecord {
		return nil
	}
	for _, rule := range v.rules {
		if !strings.HasPrefix(r.Key, rule.prefix) {
			continue
		}
		value, err := sdk.Decode(r.Value)
		if err == nil {
			err = rule.schema.Validate(value)
		}
		if invalid, ok := errors.AsType[*jsonschema.ValidationError](err); ok {
			for len(invalid.Causes) == 1 {
				invalid = invalid.Causes[0]
			}
			_, faults, several := strings.Cut(invalid.Error(), "\n")
			if !several {
				faults = invalid.Error()
			}
			err = errors.New(strings.Join(strings.Fields(faults), " "))
		}
		if err != nil {
			return fmt.Errorf("the value does not fit the schema for keys under %q: %w", rule.prefix, err)
		}
	}
	return nil
}
