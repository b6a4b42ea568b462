!> Searches the trajectory between the nodes for violations of the path constraints.
module dynowrap_path_check
   use dynowrap_kinds, only: wp, infinity, is_finite
   use dynowrap_lane_steps, only: end_margin
   use dynowrap_peaks, only: curve_t, find_peaks, peak_t
   use dynowrap_point_rows, only: at_collocation, on_path, point_rows_t
   use dynowrap_shooting_breaches, only: closest_cut, place_t
   use dynowrap_shooting_mesh, only: duration_of, fraction_of, part_of
   use dynowrap_shooting_sampling, only: even_samples, states_within
   use dynowrap_state_bounds, only: above, below
   use dynowrap_status, only: status_ok
   use dynowrap_substeps, only: batch
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: check_paths

   integer, parameter :: least_parts = 4, least_samples = 256  !! Of each step, and of the horizon.
   !> A row is measured by the range that it covers, but by no less than this share of its size, and no more than all of
   !> it: far from its limit a row may be huge, which says nothing about how closely the limit must hold.
   real(wp), parameter :: least_range = 1.0e-2_wp
   real(wp), parameter :: precision = 1.0e-8_wp  !! Of a peak's relative height: a hundredth of the default tolerance.
   real(wp), parameter :: above_nodes = 1.5_wp   !! A peak must be so much higher than the nodes beside it to need one.
   integer, parameter :: most_trials = 2         !! Two parabolas. A peak that they miss shows again in the next review.
   real(wp), parameter :: undefined = sqrt(huge(1.0_wp))  !! The excess of NaN, finite so that it can be compared.
   real(wp), parameter :: closest_flank = 1.0e-2_wp  !! Of a step. A node on a flank is of no use so near its end.

   type, public :: path_report_t
      real(wp) :: violation = 0                       !! In the rows' own units.
      real(wp) :: inequalities = 0, equalities = 0    !! The worst of each kind, relative.
      integer :: worst_equality = 0                   !! Its row.
      type(place_t), allocatable :: places(:)         !! Nodes are needed there, as inequalities pass the tolerance.
   end type path_report_t

   !> The relative excess of a group's rows, or without a group of some states. The pieces are the steps, and the places
   !> are fractions of them.
   type, extends(curve_t) :: path_t
      type(transcription_t), pointer :: program => null()
      type(point_rows_t), pointer :: group => null()
      real(wp), allocatable :: sizes(:), least_sizes(:), lower(:), upper(:)
      integer, allocatable :: rows(:)  !! Among the program's.
   contains
      procedure :: excess_at
   end type path_t
contains
   !> For the point evaluated last.
   type(path_report_t) function check_paths(program, row_sizes, tolerance, loosened) result(report)
      type(transcription_t), target, intent(inout) :: program
      real(wp), intent(in) :: row_sizes(:), tolerance
      real(wp), intent(in) :: loosened(:)  !! By how much each row may fail at the nodes themselves.
      type(path_t) :: path
      type(peak_t), allocatable :: breaches(:)
      integer :: g, row

      allocate (breaches(0), report%places(0))
      if (program%discrete) return
      path%program => program
      if (any(program%bounds%awake)) then
         allocate (path%rows, source=pack([(row, row=1, size(program%bounds%awake, 2))], any(program%bounds%awake, 1)))
         path%lower = program%bounds%stated(below, path%rows)
         path%upper = program%bounds%stated(above, path%rows)
         call examine(.false.)
      end if
      do g = 1, size(program%groups)
         if (all(program%groups(g)%place /= [on_path, at_collocation])) cycle
         path%group => program%groups(g)
         path%rows = [(path%group%rows_before + row, row=1, size(path%group%lower))]
         path%lower = path%group%lower
         path%upper = path%group%upper
         call examine(path%group%place == at_collocation)
      end do
      if (size(breaches) == 0) return
      report%inequalities = maxval(breaches%height)
      report%places = places_of(program, breaches, tolerance)
   contains
      subroutine examine(are_equalities)
         logical, intent(in) :: are_equalities
         type(peak_t), allocatable :: peaks(:)
         logical, allocatable :: is_new(:)

         path%sizes = row_sizes(path%rows)
         path%least_sizes = 2*loosened(path%rows)/tolerance
         call search(path, min(precision, tolerance), peaks, is_new)
         if (size(peaks) == 0) return
         report%violation = max(report%violation, maxval(peaks%height*path%sizes(peaks%row)))
         if (any(peaks%height >= undefined)) report%violation = infinity
         if (are_equalities) then
            report%equalities = maxval(peaks%height)
            report%worst_equality = path%rows(peaks(maxloc(peaks%height, 1))%row)
         else
            breaches = [breaches, pack(peaks, is_new)]
         end if
      end subroutine examine
   end function check_paths

   !> Sample every step, measure the rows by the samples, and climb.
   subroutine search(path, precision, peaks, is_new)
      type(path_t), intent(inout) :: path
      real(wp), intent(in) :: precision
      type(peak_t), allocatable, intent(out) :: peaks(:)
      logical, allocatable, intent(out) :: is_new(:)  !! Whether further nodes would help.
      real(wp), allocatable :: samples(:, :, :), fractions(:), values(:, :)
      real(wp) :: grid(size(path%program%first_grid))
      integer, allocatable :: steps(:)
      integer :: parts, k, part, status

      parts = max(least_parts, least_samples/path%program%nodes)
      call even_samples(path%program, parts, samples)
      allocate (steps((parts + 1)*size(samples, 3)))
      allocate (fractions(size(steps)), values(size(path%sizes), size(steps)))
      do concurrent(k=1:size(samples, 3), part=0:parts)
         steps(k*(parts + 1) - part) = k
         fractions(k*(parts + 1) - part) = real(parts - part, wp)/parts
      end do
      call evaluate_rows(path, steps, fractions, samples, values)
      path%sizes = max(least_range*path%sizes, path%least_sizes, min(maxval(values, 2) - minval(values, 2), path%sizes))
      call turn_into_excess(path, values)
      grid = path%program%grid_of(path%program%mesh, path%program%columns)
      do k = 1, size(samples, 3)
         ! A step of no length only carries a node across a jump, and may see the rows from the wrong side of it.
         associate (node => path%program%mesh(k))
            if (abs(duration_of(node, grid)) > 10*end_margin*(grid(node%interval + 1) - grid(node%interval))) cycle
         end associate
         values(:, (k - 1)*(parts + 1) + 1:k*(parts + 1)) = -undefined
      end do
      call find_peaks(path, steps, fractions, values, 0*path%sizes, spread(precision, 1, size(path%sizes)), peaks, &
                      status, most_trials)
      ! What the nodes themselves still lack is for the optimiser to mend.
      allocate (is_new(size(peaks)))
      do k = 1, size(peaks)
         associate (peak => peaks(k), start => (peaks(k)%piece - 1)*(parts + 1) + 1)
            is_new(k) = peak%height > above_nodes*maxval(values(peak%row, [start, min(start + parts + 1, &
               size(steps))]), &
                                                                [.true., .not. path%program%mesh(peak%piece)%closes])
         end associate
      end do
   end subroutine search

   subroutine excess_at(self, pieces, places, excess, status)
      class(path_t), intent(inout) :: self
      integer, intent(in) :: pieces(:)
      real(wp), intent(in) :: places(:)
      real(wp), intent(out) :: excess(:, :)
      integer, intent(out) :: status
      real(wp) :: states(self%program%steps%shape%n_ode, size(pieces))

      call states_within(self%program, pieces, places, states)
      call evaluate_rows(self, pieces, places, states, excess)
      call turn_into_excess(self, excess)
      status = status_ok
   end subroutine excess_at

   subroutine evaluate_rows(path, steps, fractions, states, values)
      type(path_t), intent(inout) :: path
      integer, intent(in) :: steps(:)
      real(wp), intent(in) :: fractions(:), states(path%program%steps%shape%n_ode, size(steps))
      real(wp), intent(out) :: values(size(path%sizes), size(steps))
      real(wp) :: columns(path%program%steps%height, batch)
      integer :: before, count, k

      if (.not. associated(path%group)) then
         values = states(path%rows, :)
         return
      end if
      do before = 0, size(steps) - 1, batch
         count = min(batch, size(steps) - before)
         do k = 1, count
            columns(:, k) = path%program%columns(:, steps(before + k))
            columns(:size(states, 1), k) = states(:, before + k)
            call path%program%steps%shorten(columns(:, k), &
                                            min(max(fractions(before + k), end_margin), 1 - end_margin), 1.0_wp)
         end do
         call path%group%value_tape%run_many(count, size(columns, 1), columns, size(values, 1), values(:, before + 1:))
      end do
   end subroutine evaluate_rows

   pure subroutine turn_into_excess(path, values)
      type(path_t), intent(in) :: path
      real(wp), intent(inout) :: values(:, :)
      integer :: row

      do row = 1, size(values, 1)
         associate (own => values(row, :), lower => path%lower(row), upper => path%upper(row))
            own = merge(max(lower - own, own - upper)/path%sizes(row), undefined, is_finite(own))
         end associate
      end do
   end subroutine turn_into_excess

   !> Each step's highest peak, and halfway down each flank, since the peak moves once it is held.
   pure function places_of(program, peaks, tolerance) result(places)
      type(transcription_t), intent(in) :: program
      type(peak_t), intent(in) :: peaks(:)
      real(wp), intent(in) :: tolerance
      type(place_t), allocatable :: places(:)
      type(place_t) :: found(3*size(peaks))
      type(peak_t) :: highest(program%nodes - 1)
      real(wp) :: grid(size(program%first_grid)), fraction
      integer :: k, flank, n

      do k = 1, size(peaks)
         if (peaks(k)%height > highest(peaks(k)%piece)%height) highest(peaks(k)%piece) = peaks(k)
      end do
      grid = program%grid_of(program%mesh, program%columns)
      n = 0
      do k = 1, size(highest)
         if (highest(k)%height <= tolerance) cycle
         do flank = -1, 1
            fraction = highest(k)%place + flank*highest(k)%reach/2
            if (flank /= 0 .and. (highest(k)%reach == 0 .or. min(fraction, 1 - fraction) < closest_flank)) cycle
            fraction = min(max(fraction, 2*closest_cut), 1 - 2*closest_cut)
            n = n + 1
            found(n) = place_t(program%mesh(k)%interval, fraction_of(part_of(program%mesh(k), fraction, 1.0_wp), grid))
         end do
      end do
      places = found(:n)
   end function places_of
end module dynowrap_path_check
