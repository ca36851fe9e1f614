package mlp

import (
	"encoding/json"
	"errors"
	"fmt"
	"iter"

	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

// The metadata of a classifier's checkpoint.
const (
	classesKey    = "classes"     // a JSON list of their names
	inputDTypeKey = "input_dtype" // of the data that it was trained on
	recipeKey     = "recipe"      // as JSON, if that data was a table
)

// A column is one of a dataset's tensors.
type column struct {
	bridge.Tensor
	width  int // values in a row
	decode func(dst []float32, src []byte)
}

func findColumn(d bridge.Data, name string) (column, error) {
	var names []string
	for _, t := range d.Tensors {
		if names = append(names, t.Name); t.Name != name {
			continue
		}
		info := safetensors.Info{DType: safetensors.DType(t.DType), Shape: t.Shape}
		c := column{t, int(info.Len()), decoder(info.DType)}
		if c.decode == nil || c.width == 0 {
			return c, fmt.Errorf("mlp cannot read the dataset's %q, whose rows are %s %v", name, t.DType, t.Shape)
		}
		return c, nil
	}
	return column{}, fmt.Errorf(`the dataset has the tensors %q, and no %q; mlp needs text, or "inputs" and "labels", as "hypha data prepare --label COLUMN" writes them`, names, name)
}

// inputScale brings pixels between 0 and 1.
func inputScale(dtype string) float32 {
	if dtype == string(safetensors.U8) {
		return 1.0 / 255
	}
	return 1
}

func classifier(s settings, t bridge.Training) (diloco.Model, error) {
	inputs, err := findColumn(t.Data, "inputs")
	if err != nil {
		return diloco.Model{}, err
	}
	labels, err := findColumn(t.Data, "labels")
	if err != nil {
		return diloco.Model{}, err
	}
	if labels.width != 1 || labels.DType[0] == 'F' || labels.DType == string(safetensors.BF16) {
		return diloco.Model{}, fmt.Errorf("mlp needs one integer as each row's label, and the dataset's are %s %v; it only classifies, so name a column of classes with --label, or predict quantities with a PyTorch script", labels.DType, labels.Shape)
	}
	classes := max(s.Classes, len(t.Data.Classes))
	if classes == 0 {
		return diloco.Model{}, errors.New("the dataset does not list its classes; set executor.classes to its largest label plus 1")
	}
	l, err := newLearner(s, t, 0, inputs.width, classes)
	if err != nil {
		return diloco.Model{}, err
	}
	l.load = func(b diloco.Batch, dst []int) ([]int, error) {
		l.input = l.input.Resized(b.Rows, inputs.width)
		if err := inputs.readInputs(l.input.Data, b); err != nil {
			return nil, err
		}
		return labels.appendLabels(dst, b, classes)
	}
	names, _ := json.Marshal(append([]string{}, t.Data.Classes...)) // strings always encode
	metadata := map[string]string{classesKey: string(names), inputDTypeKey: inputs.DType}
	// Without a recipe that fits, the model still takes rows of numbers.
	if _, err := parseRecipe(t.Data.Recipe, inputs.width); err == nil && inputScale(inputs.DType) == 1 {
		metadata[recipeKey] = string(t.Data.Recipe)
	}
	return diloco.Model{
		Tensors:  l.weights,
		Step:     l.step,
		Metadata: metadata,
		Evaluate: func(batches iter.Seq[diloco.Batch]) (diloco.Metrics, error) {
			m, _, err := l.evaluate(batches)
			return m, err
		},
	}, nil
}

func (c column) readInputs(dst []float32, b diloco.Batch) error {
	src := b.Tensors[c.Name]
	if scale := inputScale(c.DType); scale != 1 {
		for i, pixel := range src[:len(dst)] {
			dst[i] = float32(pixel) * scale
		}
		return nil
	}
	c.decode(dst, src)
	if i := firstNotFinite(dst); i >= 0 {
		return fmt.Errorf("the dataset's %q hold %v as value %d of a row; fill in or drop such rows", c.Name, dst[i], i%c.width)
	}
	return nil
}

func (c column) appendLabels(dst []int, b diloco.Batch, classes int) ([]int, error) {
	labels := make([]float32, b.Rows)
	c.decode(labels, b.Tensors[c.Name])
	for _, label := range labels {
		if label < 0 || label >= float32(classes) {
			return nil, fmt.Errorf("a row has the label %.0f, and %d classes have the labels 0 to %d; raise executor.classes, or correct the data", label, classes, classes-1)
		}
		dst = append(dst, int(label))
	}
	return dst, nil
}
