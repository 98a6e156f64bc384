// PACE's functions of one density, with their slopes. They are few, so they are always double.
#pragma once

#include "math/number.h"

namespace torchsnap {

struct ValueAndSlope {
  double value, slope;
};

// size^exponent, blended into a line near zero.
TS_DEVICE ValueAndSlope finnis_sinclair(double size, double exponent) {
  const double scaled = 1e6 * (size < 1e-5 ? size : 1e-5);
  const double cube = scaled * scaled * scaled;
  if (cube > 30) {
    const double power = std::pow(size, exponent);
    return {power, exponent * power / size};
  }
  const double line = std::pow(10.0, 6 * (1 - exponent));
  if (size <= 1e-10) {
    return {line * size, line};
  }
  const double blend = std::exp(-cube);
  const double power = std::pow(size, exponent);
  return {(1 - blend) * power + line * blend * size,
          (1 - blend) * exponent * power / size + line * blend -
              3 * cube / size * blend * (line * size - power)};
}

// (size + shift)^exponent - shift / exponent, where the shift decays and makes the slope at zero 1.
TS_DEVICE ValueAndSlope shifted_power(double size, double exponent) {
  if (std::abs(exponent - 1) < 1e-10) {
    return {size, 1};
  }
  const double shift = std::pow(exponent, 1 / (1 - exponent)) * std::exp(-size);
  const double power = std::pow(size + shift, exponent);
  return {power - shift / exponent,
          exponent * power / (size + shift) * (1 - shift) + shift / exponent};
}

// 1 up to end - width, and 0 from `end` on.
TS_DEVICE ValueAndSlope falling_step(double x, double end, double width) {
  if (x > end) {
    return {0, 0};
  }
  if (width <= 0 || x <= end - width) {
    return {1, 0};
  }
  const double u = (x - end + width) / width;
  return {1 - u * u * u * (10 - 15 * u + 6 * u * u), -30 * u * u * (1 - u) * (1 - u) / width};
}

} // namespace torchsnap
