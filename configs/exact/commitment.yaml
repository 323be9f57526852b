# A head fitted through unit commitment, on three hours of each of three days.
grid: ieee14
operation:
  commitment: [1, 1, 0, 0, 1]
  line_limits: false
heads: {weights: diagonal}
unit_commitment: {days: 3, first_hour: 10, hours: 3}
