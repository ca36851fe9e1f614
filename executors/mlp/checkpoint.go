package mlp

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"slices"

	"github.com/hypha-host/hypha/sdk/diloco"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

// A checkpoint is a trained network, and what is known of its data.
type checkpoint struct {
	*network
	classes []string
	scale   float32 // of a classifier's inputs
	recipe  *recipe // if it takes raw rows
}

func loadCheckpoint(path string) (*checkpoint, error) {
	f, err := safetensors.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w; list the checkpoint in the job's files, and name it in executor.checkpoint", err)
	} else if err != nil {
		return nil, err
	}
	defer f.Close()
	n, err := readNetwork(f)
	if err != nil {
		return nil, fmt.Errorf("%s is not a checkpoint of mlp: %w", path, err)
	}
	metadata := f.Metadata()
	c := &checkpoint{network: n, scale: inputScale(metadata[inputDTypeKey])}
	if names, ok := metadata[classesKey]; ok && json.Unmarshal([]byte(names), &c.classes) != nil {
		return nil, fmt.Errorf("%s: the metadata %q is not a JSON list of names", path, classesKey)
	}
	if text, ok := metadata[recipeKey]; ok {
		if c.recipe, err = parseRecipe([]byte(text), n.inputs()); err != nil {
			return nil, fmt.Errorf("%s: the metadata %q cannot be used: %w", path, recipeKey, err)
		}
	}
	return c, nil
}

func readNetwork(f *safetensors.File) (*network, error) {
	embedding, widths, err := architecture(f)
	if err != nil {
		return nil, err
	}
	n, err := newNetwork(embedding, widths)
	if err != nil {
		return nil, err
	}
	tensors := n.tensors()
	for _, t := range f.Tensors() {
		if !slices.ContainsFunc(tensors, func(own diloco.Tensor) bool { return own.Name == t.Name }) {
			return nil, fmt.Errorf("tensor %.100q is not part of a Linear layer", t.Name)
		}
	}
	for _, want := range tensors {
		t, r, err := f.Tensor(want.Name)
		if err != nil {
			return nil, err
		}
		decode := decoder(t.DType)
		if decode == nil || !slices.Equal(t.Shape, want.Shape) {
			return nil, fmt.Errorf("tensor %q is %s %v, not floats of the shape %v", t.Name, t.DType, t.Shape, want.Shape)
		}
		data := make([]byte, t.Size())
		if _, err := io.ReadFull(r, data); err != nil {
			return nil, err
		}
		decode(want.Values, data)
		if i := firstNotFinite(want.Values); i >= 0 {
			return nil, fmt.Errorf("tensor %q holds %v", t.Name, want.Values[i])
		}
	}
	return n, nil
}

// architecture reads a network's shape from that of its matrices. Each must
// fit the one before, so the network is no larger than the file implies.
func architecture(f *safetensors.File) (embedding int, widths []int, err error) {
	_, _, noBias := f.Tensor("0.bias") // an Embedding has none
	for module := 0; ; module += 2 {
		t, _, err := f.Tensor(fmt.Sprintf("%d.weight", module))
		switch {
		case err != nil && widths == nil:
			return 0, nil, err
		case err != nil && embedding > 0 && (widths[0]%embedding != 0 || widths[len(widths)-1] != alphabet):
			return 0, nil, fmt.Errorf("layers of the widths %v do not predict bytes from embeddings of %d", widths, embedding)
		case err != nil:
			return embedding, widths, nil
		case len(t.Shape) != 2 || t.Len() == 0:
			return 0, nil, fmt.Errorf("tensor %q has the shape %v, and is no matrix", t.Name, t.Shape)
		case module == 0 && noBias != nil:
			if embedding = t.Shape[1]; t.Shape[0] != alphabet {
				return 0, nil, noBias
			}
		case widths == nil:
			widths = []int{t.Shape[1], t.Shape[0]}
		case t.Shape[1] != widths[len(widths)-1]:
			return 0, nil, fmt.Errorf("tensor %q takes %d inputs, and the layer before gives %d", t.Name, t.Shape[1], widths[len(widths)-1])
		default:
			widths = append(widths, t.Shape[0])
		}
	}
}

func firstNotFinite(x []float32) int {
	return slices.IndexFunc(x, func(v float32) bool { return !(math.Abs(float64(v)) <= math.MaxFloat32) })
}
