// Package manifest reads plugin.json, and checks a plugin's settings and file
// against it.
package manifest

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/wire"
)

// FileName is the manifest's name in a plugin's folder.
const FileName = "plugin.json"

// MaxSize is the size in bytes of the largest manifest.
const MaxSize = 256 << 10

// A Kind is which of the SDK's interfaces a plugin implements.
type Kind string

// The kinds of plugin.
const (
	Strategy  Kind = "strategy"
	Arbiter   Kind = "arbiter"
	Validator Kind = "validator"
	Executor  Kind = "executor"
)

// The runtimes.
const (
	Process = "process"
	WASM    = "wasm"
)

// A Manifest is a checked plugin.json with its defaults filled in.
type Manifest struct {
	Name               string        `json:"name"`
	Version            string        `json:"version"`
	Description        string        `json:"description"`
	Kind               Kind          `json:"kind"`
	Runtime            string        `json:"runtime"`
	File               string        `json:"file"`
	Checksum           string        `json:"checksum"`
	Subjects           []sdk.Subject `json:"subjects"`
	Priority           int           `json:"priority"`
	OffUntilConfigured bool          `json:"off_until_configured"`
	Prepares           bool          `json:"prepares"`
	// Programs says how to get each program that an executor's tasks call.
	Programs map[string]string `json:"programs"`

	Memory  int64         `json:"-"`
	Timeout time.Duration `json:"-"`

	settings *jsonschema.Schema // nil admits any
}

// Schema is the JSON Schema of a manifest.
//
//go:embed plugin.schema.json
var Schema []byte

var compiled = sync.OnceValues(func() (*jsonschema.Schema, error) { return compile(Schema) })

// Read parses the manifest in a plugin's folder.
func Read(dir string) (*Manifest, error) {
	path := filepath.Join(dir, FileName)
	data, err := textfile.Read(path, MaxSize)
	if err != nil {
		return nil, err
	}
	m, err := Parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return m, nil
}

// Parse checks a manifest.
func Parse(data []byte) (*Manifest, error) { return parse(data, "") }

// ParseBare checks the manifest that a bare module carries. The same source
// builds for both runtimes, so the one that it names does not count.
func ParseBare(data []byte) (*Manifest, error) { return parse(data, WASM) }

func parse(data []byte, runtime string) (*Manifest, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("the manifest is larger than %s", humanize.IBytes(MaxSize))
	}
	var doc any
	if err := json.Unmarshal(data, &doc); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, fmt.Errorf("line %d: %w", 1+bytes.Count(data[:syntax.Offset], []byte("\n")), err)
		}
		return nil, err
	}
	// Another version's manifest may differ in any way, so this comes first.
	fields, _ := doc.(map[string]any)
	if v, ok := fields["sdk"].(float64); ok && v != wire.Version {
		return nil, fmt.Errorf("it is written for SDK version %g, and this host speaks version %d; use a build of the plugin for this host", v, wire.Version)
	}
	schema, err := compiled()
	if err != nil {
		return nil, err
	}
	if err := check(schema, doc, ""); err != nil {
		return nil, err
	}
	var raw struct {
		Manifest
		ConfigSchema json.RawMessage `json:"config_schema"`
		Limits       struct{ Memory, Timeout string }
	}
	if err := json.Unmarshal(data, &raw); err != nil {
		return nil, err
	}
	m := &raw.Manifest
	m.Runtime = cmp.Or(runtime, m.Runtime)
	if raw.ConfigSchema != nil {
		if m.settings, err = compile(raw.ConfigSchema); err != nil {
			return nil, fmt.Errorf("config_schema: %w", err)
		}
	}
	if err := m.complete(raw.Limits.Memory, raw.Limits.Timeout); err != nil {
		return nil, err
	}
	return m, nil
}

// FileOf returns the file that a manifest names, or its runtime's default.
func FileOf(runtime, file string) string {
	if runtime == WASM {
		return cmp.Or(file, "plugin.wasm")
	}
	return cmp.Or(file, "plugin.bin")
}

func (m *Manifest) complete(memory, timeout string) error {
	if m.Runtime == WASM {
		memory = cmp.Or(memory, "128MiB")
	}
	memory = cmp.Or(memory, "1GiB")
	if m.File = FileOf(m.Runtime, m.File); !filepath.IsLocal(m.File) {
		return fmt.Errorf("file: %q is not inside the plugin's folder", m.File)
	}
	size, err := humanize.ParseBytes(memory)
	if err != nil || size < 1<<20 || size > 1<<50 {
		return fmt.Errorf(`limits.memory: %q is not a size of at least 1MiB, such as "64MiB"`, memory)
	}
	m.Memory = int64(size)
	if m.Timeout, err = time.ParseDuration(cmp.Or(timeout, "2s")); err != nil || m.Timeout <= 0 {
		return fmt.Errorf(`limits.timeout: %q is not a duration above zero, such as "500ms"`, timeout)
	}
	switch {
	case m.Kind != Validator && m.Subjects != nil:
		return fmt.Errorf("subjects: only a validator has them, and the kind here is %s", m.Kind)
	case m.Kind == Validator && m.Subjects == nil:
		m.Subjects = []sdk.Subject{sdk.SubjectRecord}
	}
	return nil
}

// Checksum returns a file's digest as a manifest spells it.
func Checksum(content []byte) string { return fmt.Sprintf("sha256:%x", sha256.Sum256(content)) }

// Verify checks the content of the plugin's file, if the manifest has a checksum.
func (m *Manifest) Verify(content []byte) error {
	if m.Checksum == "" {
		return nil
	}
	if got := Checksum(content); !strings.EqualFold(got, m.Checksum) {
		return fmt.Errorf("%s has the checksum %s, but %s demands %s; copy the file again, or correct the manifest", m.File, got, FileName, m.Checksum)
	}
	return nil
}

// Settings checks the plugin's table of the host's config, and returns it as JSON.
func (m *Manifest) Settings(table map[string]any) ([]byte, error) {
	place := "plugin." + m.Name
	fields := map[string]json.RawMessage{}
	for key, value := range table {
		var err error
		if fields[key], err = json.Marshal(value); err != nil {
			return nil, fmt.Errorf("%s.%s: %w", place, key, err)
		}
	}
	data, err := json.Marshal(fields)
	if err != nil || m.settings == nil {
		return data, err
	}
	doc, err := jsonschema.UnmarshalJSON(bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	return data, check(m.settings, doc, place)
}

// ValidName reports whether a plugin may be called name.
func ValidName(name string) bool {
	schema, err := compiled()
	return err == nil && schema.Properties["name"].Validate(name) == nil
}
