package manifest

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
)

const least = `"name": "small", "kind": "validator", "sdk": 1, "runtime": "wasm"`

func TestEmbeddedSchemaIsThePublishedOne(t *testing.T) {
	published, err := os.ReadFile("../../../../plugin.schema.json")
	if err != nil || !bytes.Equal(published, Schema) {
		t.Errorf("copy plugin.schema.json from the top folder to this one (%v)", err)
	}
}

func TestManifestIsReadAsEditorsSaveIt(t *testing.T) {
	text := "\ufeff{\r\n" + least + "\r\n}\r\n"
	var wide []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, content := range [][]byte{[]byte(text), wide} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, FileName), content, 0o600); err != nil {
			t.Fatal(err)
		}
		m, err := Read(dir)
		if err != nil || m.File != "plugin.wasm" || m.Memory != 128<<20 || m.Timeout != 2*time.Second || len(m.Subjects) != 1 {
			t.Errorf("got %+v, %v", m, err)
		}
	}
}

func TestBadManifestIsRefusedWithTheKeyNamed(t *testing.T) {
	for extra, want := range map[string]string{
		"\n\n,":                                           "line 3",
		`"prority": 1`:                                    "unknown key prority (the keys are ",
		`"name": "../up"`:                                 "name: ",
		`"file": "../../bin/sh"`:                          "not inside",
		`"limits": {"memory": "64"}`:                      "limits.memory",
		`"limits": {"timeout": "soon"}`:                   "limits.timeout",
		`"subjects": ["dht"]`:                             "subjects.0",
		`"kind": "arbiter", "subjects": ["record"]`:       "only a validator",
		`"config_schema": {"type": 7}`:                    "config_schema",
		`"config_schema": {"$ref": "file:///etc/passwd"}`: "no URLLoader",
	} {
		if _, err := Parse([]byte("{" + least + "," + extra + "}")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", extra, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte("{" + least + `, "file": "a/b", "limits": {"memory": "1GB"}, "config_schema": {"required": ["x"]}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, err := Parse(data); err == nil && (!ValidName(m.Name) || !filepath.IsLocal(m.File) || m.Memory <= 0 || m.Timeout <= 0) {
			t.Errorf("accepted %+v", m)
		}
	})
}
