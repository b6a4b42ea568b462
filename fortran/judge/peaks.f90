!> The search for the peaks of a path: where, between samples, its rows pass their limits most.
module dynowrap_peaks
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_ok, status_too_large
   implicit none (type, external)
   private
   public :: find_peaks, sample_and_climb

   real(wp), parameter :: golden = (3 - sqrt(5.0_wp))/2
   !> Every other trial is a golden section, and 24 of those narrow a bracket to 1e-5 of its width.
   integer, parameter :: enough_trials = 48
   !> A trial keeps this share of the bracket from the best place, or rounding would decide which is higher.
   real(wp), parameter :: least_move = 1e-4_wp
   real(wp), parameter :: full_precision = 1e-12_wp  !! Of the range that the samples cover: about rounding.

   !> By how much some rows pass their limits, negative within them, along pieces between which they may jump.
   type, abstract, public :: curve_t
   contains
      procedure(excess_interface), deferred :: excess_at
   end type curve_t

   type, public :: peak_t
      integer :: row = 0, piece = 0
      real(wp) :: place = 0, height = 0  !! The height is a value of the curve, never an estimate.
      real(wp) :: reach = 0              !! Half the width of the violation, by a parabola; 0 if none fits.
      real(wp), private :: ends(2) = 0, end_heights(2) = 0  !! The bracket. The place may be one of its ends.
   end type peak_t

   abstract interface
      !> Many places at once, for curves that are evaluated in lanes.
      recursive subroutine excess_interface(self, pieces, places, excess, status)
         import :: curve_t, wp
         implicit none (type, external)
         class(curve_t), intent(inout) :: self
         integer, intent(in) :: pieces(:)
         real(wp), intent(in) :: places(:)
         real(wp), intent(out) :: excess(:, :)  !! (rows, places)
         integer, intent(out) :: status
      end subroutine excess_interface
   end interface
contains
   !> `find_peaks` to full precision, for a curve that has not been sampled yet.
   recursive subroutine sample_and_climb(curve, pieces, places, floor, peaks, status)
      class(curve_t), intent(inout) :: curve
      integer, intent(in) :: pieces(:)
      real(wp), intent(in) :: places(:), floor(:)
      type(peak_t), allocatable, intent(out) :: peaks(:)
      integer, intent(out) :: status
      real(wp), allocatable :: excess(:, :)

      allocate (excess(size(floor), size(places)), stat=status)
      if (status /= 0) status = status_too_large
      if (status == status_ok) call curve%excess_at(pieces, places, excess, status)
      if (status /= status_ok) return
      call find_peaks(curve, pieces, places, excess, floor, full_precision*(maxval(excess, 2) - minval(excess, 2)), &
                      peaks, status)
   end subroutine sample_and_climb

   !> Climb from each sampled maximum, all in step, and return the tops that lie above the floor.
   !> The samples come piece by piece, with rising places. A smooth peak takes about four trials.
   recursive subroutine find_peaks(curve, pieces, places, excess, floor, precision, peaks, status, most_trials)
      class(curve_t), intent(inout) :: curve
      integer, intent(in) :: pieces(:)
      real(wp), intent(in) :: places(:), excess(:, :)  !! The excess is (rows, samples).
      real(wp), intent(in) :: floor(:), precision(:)   !! Of each row: the least height, and the error allowed in it.
      type(peak_t), allocatable, intent(out) :: peaks(:)
      integer, intent(out) :: status
      integer, intent(in), optional :: most_trials
      real(wp), allocatable :: trials(:), heights(:, :)
      integer, allocatable :: open(:)
      integer :: k, round, rounds

      status = status_ok
      rounds = enough_trials
      if (present(most_trials)) rounds = most_trials
      peaks = sampled_maxima(pieces, places, excess, floor)
      open = [(k, k=1, size(peaks))]
      allocate (heights(size(floor), size(peaks)))
      do round = 1, rounds
         if (size(open) == 0) exit
         trials = next_trial(peaks(open), by_parabola=mod(round, 2) == 1 .or. round == 2)
         call curve%excess_at(peaks(open)%piece, trials, heights(:, :size(open)), status)
         if (status /= status_ok) return
         do k = 1, size(open)
            call narrow(peaks(open(k)), trials(k), heights(peaks(open(k))%row, k))
         end do
         open = pack(open, gain_left(peaks(open)) > precision(peaks(open)%row))
      end do
      peaks = pack(peaks, peaks%height > floor(peaks%row))
   end subroutine find_peaks

   !> Those that would pass the floor if they rose as much again as they do above their lower neighbour. At the end
   !> of a piece that is the next but one, since a parabola may peak midway between two equal samples.
   pure function sampled_maxima(pieces, places, excess, floor) result(peaks)
      integer, intent(in) :: pieces(:)
      real(wp), intent(in) :: places(:), excess(:, :), floor(:)
      type(peak_t), allocatable :: peaks(:)
      integer :: row, i, left, right, beyond, n

      allocate (peaks(8))
      n = 0
      do i = 1, size(places)
         left = merge(max(i - 1, 1), i, pieces(max(i - 1, 1)) == pieces(i))
         right = merge(min(i + 1, size(places)), i, pieces(min(i + 1, size(places))) == pieces(i))
         beyond = min(max(i + merge(2*(left + right - 2*i), 0, left == i .or. right == i), 1), size(places))
         if (pieces(beyond) /= pieces(i)) beyond = i
         do row = 1, size(floor)
            associate (here => excess(row, i), before => excess(row, left), after => excess(row, right))
               if (here < after .or. (left < i .and. here <= before)) cycle
               if (.not. 2*here - min(before, after, excess(row, beyond)) > floor(row)) cycle
               if (n == size(peaks)) peaks = [peaks, peaks]
               n = n + 1
               peaks(n) = peak_t(row, pieces(i), places(i), here, 0, [places(left), places(right)], [before, after])
            end associate
         end do
      end do
      peaks = peaks(:n)
   end function sampled_maxima

   !> How steeply the chords fall from the peak to both ends of its bracket.
   pure function falls(peak)
      type(peak_t), intent(in) :: peak
      real(wp) :: falls(2)

      falls = (peak%height - peak%end_heights)/max(abs(peak%ends - peak%place), tiny(falls))
   end function falls

   !> The parabola's top is quick where the curve is smooth, and the golden section is sure where it is not.
   !> From the end of a piece, one small step tells whether the curve still rises.
   elemental real(wp) function next_trial(peak, by_parabola) result(trial)
      type(peak_t), intent(in) :: peak
      logical, intent(in) :: by_parabola
      real(wp) :: sides(2), slopes(2), wider, move, vertex

      sides = peak%ends - peak%place
      slopes = falls(peak)
      wider = sides(maxloc(abs(sides), 1))
      move = golden*wider
      if (any(sides == 0)) then
         move = 0
      else if (by_parabola .and. sum(slopes) > 0) then
         vertex = (slopes(1)*sides(2) + slopes(2)*sides(1))/(2*sum(slopes))
         if (vertex > sides(1) .and. vertex < sides(2)) move = vertex
      end if
      trial = peak%place + merge(move, least_move*wider, abs(move) > least_move*abs(wider))
   end function next_trial

   pure subroutine narrow(peak, trial, height)
      type(peak_t), intent(inout) :: peak
      real(wp), intent(in) :: trial, height
      real(wp) :: bend
      integer :: side

      side = merge(2, 1, trial > peak%place)
      if (height > peak%height) then
         peak%ends(3 - side) = peak%place
         peak%end_heights(3 - side) = peak%height
         peak%place = trial
         peak%height = height
      else
         peak%ends(side) = trial
         peak%end_heights(side) = height
      end if
      if (any(peak%ends == peak%place)) return
      bend = sum(falls(peak))/(peak%ends(2) - peak%ends(1))
      if (bend > 0) peak%reach = sqrt(max(peak%height, 0.0_wp)/bend)
   end subroutine narrow

   !> A concave curve stays under each chord, continued through the peak to the bracket's other end.
   elemental real(wp) function gain_left(peak)
      type(peak_t), intent(in) :: peak

      gain_left = 0
      if (all(peak%ends /= peak%place)) gain_left = maxval(falls(peak)*abs(peak%ends(2:1:-1) - peak%place))
   end function gain_left
end module dynowrap_peaks
