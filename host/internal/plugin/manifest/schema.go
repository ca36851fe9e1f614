package manifest

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/santhosh-tekuri/jsonschema/v6/kind"
	"golang.org/x/text/language"
	"golang.org/x/text/message"
)

func compile(schema []byte) (*jsonschema.Schema, error) {
	const url = "hypha:///schema.json"
	doc, err := jsonschema.UnmarshalJSON(bytes.NewReader(schema))
	if err != nil {
		return nil, err
	}
	c := jsonschema.NewCompiler()
	c.UseLoader(jsonschema.SchemeURLLoader{}) // a $ref must not read the host's files
	if err := c.AddResource(url, doc); err != nil {
		return nil, err
	}
	return c.Compile(url)
}

// check names each faulty key of doc by its dotted path below place.
func check(schema *jsonschema.Schema, doc any, place string) error {
	err := schema.Validate(doc)
	invalid, ok := errors.AsType[*jsonschema.ValidationError](err)
	if !ok {
		return err
	}
	faults := explain(schema, invalid, place)
	slices.Sort(faults)
	return errors.New(strings.Join(slices.Compact(faults), "; "))
}

func explain(root *jsonschema.Schema, e *jsonschema.ValidationError, place string) (faults []string) {
	for _, cause := range e.Causes {
		faults = append(faults, explain(root, cause, place)...)
	}
	if len(faults) > 0 {
		return faults
	}
	key := func(last ...string) string {
		return strings.TrimPrefix(strings.Join(slices.Concat([]string{place}, e.InstanceLocation, last), "."), ".")
	}
	switch k := e.ErrorKind.(type) {
	case *kind.AdditionalProperties:
		for _, name := range k.Properties {
			faults = append(faults, fmt.Sprintf("unknown key %s%s", key(name), hint(root, e.InstanceLocation)))
		}
	case *kind.Required:
		for _, name := range k.Missing {
			faults = append(faults, key(name)+" is missing")
		}
	default:
		faults = []string{strings.TrimPrefix(key()+": ", ": ") + k.LocalizedString(message.NewPrinter(language.English))}
	}
	return faults
}

// hint lists the keys that the table at path may have.
func hint(schema *jsonschema.Schema, path []string) string {
	for _, step := range path {
		if schema = schema.Properties[step]; schema == nil {
			return ""
		}
	}
	known := slices.Sorted(maps.Keys(schema.Properties))
	if len(known) == 0 {
		return ""
	}
	return " (the keys are " + strings.Join(known, ", ") + ")"
}
