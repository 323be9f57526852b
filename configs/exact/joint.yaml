# The worst case over the embedding, the forecast and the load together, with the paper's boxes.
grid: ieee14
operation:
  commitment: [1, 1, 0, 0, 1]
  line_limits: false
joint: {input_error: 0.1, output_error: 0.05, load_error: 0.05}
