package diloco

import (
	"slices"
	"testing"
	"testing/fstest"
)

func TestHiddenFilesAreNoPartOfTheModel(t *testing.T) {
	names, err := visibleFiles(fstest.MapFS{"model.safetensors": {}, "extra/a.json": {}, ".lock": {}, ".cache/b": {}, "extra/.c": {}})
	if want := []string{"extra/a.json", "model.safetensors"}; err != nil || !slices.Equal(names, want) {
		t.Fatalf("got %q, %v", names, err)
	}
}
