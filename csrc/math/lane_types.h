// For parameters that have the centre's type first. The lanes of a group may differ in their type,
// so a stage works once for each type that is there, and keeps the lanes of that type.
#pragma once

#include "math/job.h"

namespace torchsnap {

// The distinct types among a group's lanes.
template <class V> struct LaneTypes {
  int count = 0;
  int64_t types[kLanes<V>];
  V places{}; // of each lane's type among those

  template <class Team> TS_DEVICE LaneTypes(const Team &team, Span<const int64_t> centre_types) {
    if constexpr (Team::lanes == 1) { // so that the loops over the places vanish
      count = 1;
      types[0] = team.centre[0] < 0 ? 0 : centre_types[team.centre[0]];
      return;
    }
    for (int l = 0; l < Team::lanes; ++l) {
      if (team.centre[l] < 0 && l > 0) {
        continue;
      }
      types[count] = team.centre[l] < 0 ? 0 : centre_types[team.centre[l]];
      int place = 0;
      while (place < count && types[place] != types[count]) {
        ++place;
      }
      set_lane(places, l, place);
      count += place == count ? 1 : 0;
    }
  }

  // Gives the lanes of the type at `place` their value. The places must come in order.
  template <class N> TS_DEVICE void store(int place, const N &of_type, N &target) const {
    target = place == 0 ? of_type : merge(place, of_type, target);
  }

  // `of_type` in the lanes of the type at `place`, and `before` in those of earlier ones.
  template <class N> TS_DEVICE N merge(int place, const N &of_type, const N &before) const {
    return select(places >= RealOf<V>(place), of_type, before);
  }
};

} // namespace torchsnap
