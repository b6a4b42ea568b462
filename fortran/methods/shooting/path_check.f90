!> Searches the trajectory between the nodes for violations of the path constraints.
module dynowrap_path_check
   use dynowrap_kinds, only: wp, infinity, is_finite
   use dynowrap_lane_steps, only: end_margin
   use dynowrap_point_rows, only: at_collocation, on_path, point_rows_t
   use dynowrap_shooting_iterate, only: cuts_t
   use dynowrap_shooting_mesh, only: duration_of
   use dynowrap_shooting_sampling, only: even_samples, states_within
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: check_paths

   integer, parameter :: least_parts = 4, least_samples = 256
   !> A new node keeps this share of its step from the ends.
   real(wp), parameter :: closest_cut = 1.0e-8_wp

   type, public :: path_report_t
      real(wp) :: violation = 0                       !! In the rows' own units.
      real(wp) :: inequalities = 0, equalities = 0    !! The worst of each kind, relative.
      integer :: worst_equality = 0                   !! Its row.
      type(cuts_t) :: cuts                            !! Nodes for where inequalities pass the tolerance.
   end type path_report_t

   !> In one step: how far the worst row passes its limit, relatively; where; and the half width of the violation.
   type :: peak_t
      real(wp) :: height = -huge(1.0_wp), fraction = 0, reach = 0
   end type peak_t
contains
   !> For the point evaluated last. A row counts relative to the range that it covers.
   type(path_report_t) function check_paths(program, row_sizes, tolerance) result(report)
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: row_sizes(:), tolerance
      real(wp), allocatable :: samples(:, :, :)
      real(wp) :: all_sizes(size(row_sizes))
      type(peak_t) :: peaks(program%nodes - 1)
      integer :: g

      if (program%discrete .or. .not. program%has_paths()) return
      call even_samples(program, max(least_parts, least_samples/program%nodes), samples)
      all_sizes = 1.0e-2_wp*row_sizes
      do g = 1, size(program%groups)
         associate (group => program%groups(g), sizes => all_sizes(program%groups(g)%rows_before + 1:))
            if (group%place /= on_path .and. group%place /= at_collocation) cycle
            call locate_peaks(program, group, samples, sizes(:size(group%lower)), peaks)
            call measure_peaks(program, group, sizes(:size(group%lower)), peaks, report)
            if (group%place == on_path) report%cuts = cuts_at(program, peaks, tolerance)
         end associate
      end do
   end function check_paths

   !> The rows at the given states and fractions of the steps.
   subroutine evaluate_rows(program, group, states, fractions, values)
      type(transcription_t), intent(inout) :: program
      type(point_rows_t), intent(inout) :: group
      real(wp), intent(in) :: states(:, :), fractions(:)
      real(wp), intent(out) :: values(size(group%lower), size(fractions))
      real(wp) :: columns(program%steps%height, size(fractions))
      integer :: k

      do k = 1, size(fractions)
         columns(:, k) = program%columns(:, k)
         columns(:size(states, 1), k) = states(:, k)
         call program%steps%shorten(columns(:, k), min(max(fractions(k), end_margin), 1 - end_margin), 1.0_wp)
      end do
      call group%value_tape%run_many(size(fractions), size(columns, 1), columns, size(values, 1), values)
   end subroutine evaluate_rows

   subroutine locate_peaks(program, group, samples, sizes, peaks)
      type(transcription_t), intent(inout) :: program
      type(point_rows_t), intent(inout) :: group
      real(wp), intent(in) :: samples(:, 0:, :)
      real(wp), intent(inout) :: sizes(:)
      type(peak_t), intent(out) :: peaks(:)
      real(wp) :: values(size(sizes), size(peaks), 0:ubound(samples, 2)), excess(0:ubound(samples, 2))
      integer :: part, row, k

      do part = 0, ubound(samples, 2)
         call evaluate_rows(program, group, samples(:, part, :), &
                            spread(real(part, wp)/ubound(samples, 2), 1, size(peaks)), &
                            values(:, :, part))
      end do
      do row = 1, size(sizes)
         associate (own => values(row, :, :))
            ! Far from its limit a row may be huge, which says nothing about how closely the limit must hold.
            sizes(row) = max(sizes(row), min(maxval(own) - minval(own), 1.0e2_wp*sizes(row)))
         end associate
         do k = 1, size(peaks)
            if (is_finite(group%lower(row))) then
               excess = (group%lower(row) - values(row, k, :))/sizes(row)
               call raise(peaks(k), excess)
            end if
            if (is_finite(group%upper(row))) then
               excess = (values(row, k, :) - group%upper(row))/sizes(row)
               call raise(peaks(k), excess)
            end if
         end do
      end do
   end subroutine locate_peaks

   !> Take the top of the parabola through the highest samples, if it is higher than `peak`.
   pure subroutine raise(peak, excess)
      type(peak_t), intent(inout) :: peak
      real(wp), intent(in) :: excess(0:)
      type(peak_t) :: found
      real(wp) :: slope, bend
      integer :: top, middle, parts

      parts = ubound(excess, 1)
      top = findloc(excess <= huge(excess), .false., 1) - 1
      if (top >= 0) then
         peak = peak_t(huge(slope), real(top, wp)/parts, 0)
         return
      end if
      top = maxloc(excess, 1) - 1
      found = peak_t(excess(top), real(top, wp)/parts, 0)
      middle = min(max(top, 1), parts - 1)
      slope = (excess(middle + 1) - excess(middle - 1))/2
      bend = excess(middle) - (excess(middle + 1) + excess(middle - 1))/2
      if (abs(slope) < 2*bend) then
         found%height = excess(middle) + slope**2/(4*bend)
         found%fraction = (middle + slope/(2*bend))/parts
         found%reach = sqrt(max(found%height, 0.0_wp)/bend)/parts
         ! Samples on both sides of a jump or a kink are no parabola; the sample itself is then the safer choice.
         if (excess(top) > found%height/2 .and. top /= middle .and. excess(top) > 1.0e-3_wp) then
            found = peak_t(excess(top), real(top, wp)/parts, 0)
         end if
      end if
      if (found%height > peak%height) peak = found
   end subroutine raise

   !> Replace the estimated heights by true ones.
   subroutine measure_peaks(program, group, sizes, peaks, report)
      type(transcription_t), intent(inout) :: program
      type(point_rows_t), intent(inout) :: group
      real(wp), intent(in) :: sizes(:)
      type(peak_t), intent(inout) :: peaks(:)
      type(path_report_t), intent(inout) :: report
      real(wp) :: states(program%steps%shape%n_ode, size(peaks)), values(size(sizes), size(peaks)), excess(size(sizes))
      real(wp) :: fractions(size(peaks)), grid(size(program%first_grid)), lengths(size(grid) - 1)
      integer :: k

      grid = program%grid_of(program%mesh, program%columns)
      lengths = grid(2:) - grid(:size(lengths))
      fractions = peaks%fraction
      call states_within(program, [(k, k=1, size(peaks))], fractions, states)
      call evaluate_rows(program, group, states, fractions, values)
      do k = 1, size(peaks)
         peaks(k)%height = 0
         if (abs(duration_of(program%mesh(k), grid)) <= 10*end_margin*lengths(program%mesh(k)%interval)) cycle
         excess = merge(max(group%lower - values(:, k), values(:, k) - group%upper), infinity, is_finite(values(:, k)))
         peaks(k)%height = maxval(excess/sizes)
         report%violation = max(report%violation, maxval(excess))
         if (group%place == on_path) then
            report%inequalities = max(report%inequalities, peaks(k)%height)
         else if (peaks(k)%height > report%equalities) then
            report%equalities = peaks(k)%height
            report%worst_equality = group%rows_before + maxloc(excess/sizes, 1)
         end if
      end do
   end subroutine measure_peaks

   !> A node at each peak, and one halfway down each flank, since the peak moves once it is held.
   type(cuts_t) function cuts_at(program, peaks, tolerance) result(cuts)
      type(transcription_t), intent(inout) :: program
      type(peak_t), intent(in) :: peaks(:)
      real(wp), intent(in) :: tolerance
      real(wp) :: fraction
      integer :: k, flank

      do k = 1, size(peaks)
         if (peaks(k)%height <= tolerance) cycle
         do flank = -1, 1
            fraction = peaks(k)%fraction + flank*peaks(k)%reach/2
            if (flank /= 0 .and. (peaks(k)%reach == 0 .or. abs(fraction - 0.5_wp) > 0.49_wp)) cycle
            call cuts%add(k, min(max(fraction, closest_cut), 1 - closest_cut), &
                          program%ends(:program%steps%shape%n_ode, k))
         end do
      end do
      if (cuts%n > 0) call states_within(program, cuts%steps(:cuts%n), cuts%fractions(:cuts%n), cuts%states(:, :cuts%n))
   end function cuts_at
end module dynowrap_path_check
