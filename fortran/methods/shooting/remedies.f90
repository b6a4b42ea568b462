!> What an attempt changes when the judge objects to its answer.
module dynowrap_shooting_remedies
   use dynowrap_description, only: objects_to_cost, objects_to_row, objects_to_states
   use dynowrap_interior_point, only: first_gap
   use dynowrap_judge, only: objection_t
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_shooting_attempt, only: attempt_t
   use dynowrap_shooting_breaches, only: closest_cut, cuts_at, place_t
   use dynowrap_shooting_constants, only: tightest_tolerance
   use dynowrap_shooting_iterate, only: cuts_t
   use dynowrap_shooting_mesh, only: duration_of, time_of
   use dynowrap_shooting_simulation, only: node_limit
   use dynowrap_shooting_submission, only: submission_t
   use dynowrap_sites, only: on_path
   use dynowrap_status, only: status_integration_failed
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: mend

   real(wp), parameter :: tightening = 30   !! Of both tolerances, when nothing else explains the objection.
   real(wp), parameter :: row_margin = 10   !! A row is held this much closer than the judge asks.
   !> A fault of so many allowances is no error that the mesh has underestimated, but something that it never saw.
   real(wp), parameter :: unseen = 100
   !> A step that holds so many of the judge's may hide something. A sample of them suffices, since the review goes on.
   integer, parameter :: least_adopted = 3, most_adopted = 48
   real(wp), parameter :: gap_per_allowance = 1.0e-6_wp  !! A tenth of the relative violation, as in a review.
contains
   !> Leave the attempt ready to converge again. `round` counts the objections so far.
   subroutine mend(self, program, submission, objection, ends, round, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      type(submission_t), intent(in) :: submission
      type(objection_t), intent(in) :: objection
      real(wp), intent(in) :: ends(:)  !! Of the pieces that the objection's gaps belong to.
      integer, intent(in) :: round
      integer, intent(out) :: status
      type(cuts_t) :: cuts
      real(wp) :: grid(size(program%first_grid))
      logical :: capped

      self%keen = .true.
      grid = program%grid_of(self%iterate%nodes, self%iterate%w)
      call cap_rows(self, submission, objection, capped)
      if (objection%kind == objects_to_row) call wake_broken_bounds(program, submission, objection)
      if (.not. program%discrete) then
         if (objection%kind == objects_to_row) cuts = cuts_at(program, broken_places(objection), round - 1, 0)
         if (cuts%n == 0 .and. (objection%kind == objects_to_states .or. round > 1 .or. &
                                (objection%kind == objects_to_cost .and. objection%ratio > unseen))) then
            cuts = judges_steps(self, program, grid, submission%before_states, objection, ends, round > 1)
         end if
      end if
      if (.not. capped .and. (cuts%n == 0 .or. objection%kind /= objects_to_row .and. objection%ratio < unseen)) then
         associate (rtol => self%settings%rtol, tolerance => self%settings%tolerance)
            rtol = max(rtol/tightening, min(rtol, tightest_tolerance))
            tolerance = max(tolerance/tightening, min(tolerance, tightest_tolerance))
         end associate
         self%optimiser%tolerance = self%settings%tolerance
      end if
      status = status_integration_failed
      if (size(self%iterate%nodes) + cuts%n > node_limit(program)) return
      associate (problem => self%optimiser%problem)
         call problem%set_gap(program, max(problem%gap(program), min(gap_per_allowance*objection%ratio, first_gap)))
      end associate
      call self%iterate%split(cuts)
      call self%resume(program, status)
   end subroutine mend

   pure subroutine wake_broken_bounds(program, submission, objection)
      type(transcription_t), intent(inout) :: program
      type(submission_t), intent(in) :: submission
      type(objection_t), intent(in) :: objection
      integer :: i

      do i = 1, size(program%bounds%states)
         associate (state => program%bounds%states(i))
            if (all(objection%row_allowances(submission%bounding_rows(:, state)) == infinity)) cycle
            program%bounds%awake(:, state) = abs(program%bounds%stated(:, state)) < infinity
         end associate
      end do
   end subroutine wake_broken_bounds

   !> Give each broken row a size at which the tolerance amounts to less than its allowance.
   pure subroutine cap_rows(self, submission, objection, capped)
      type(attempt_t), intent(inout) :: self
      type(submission_t), intent(in) :: submission
      type(objection_t), intent(in) :: objection
      logical, intent(out) :: capped
      real(wp) :: cap
      integer :: row

      capped = .false.
      if (objection%kind /= objects_to_row) return
      associate (scales => self%optimiser%problem%scales)
         do row = 1, size(submission%rows)
            if (submission%rows(row) == 0) cycle
            cap = objection%row_allowances(submission%rows(row))
            if (row <= size(submission%bounding_rows, 2)) then
               cap = minval(objection%row_allowances(submission%bounding_rows(:, row)))
            end if
            cap = cap/(row_margin*self%settings%rtol)
            if (.not. (cap > 0 .and. 2*cap < min(scales%rows(row), scales%row_caps(row)))) cycle
            scales%row_caps(row) = cap
            capped = .true.
         end do
      end associate
   end subroutine cap_rows

   pure function broken_places(objection) result(places)
      type(objection_t), intent(in) :: objection
      type(place_t), allocatable :: places(:)
      integer :: k

      allocate (places(0))
      do k = 1, size(objection%breaches)
         associate (site => objection%breaches(k)%site)
            if (site%kind /= on_path) cycle
            if (objection%breaches(k)%excess <= objection%row_allowances(site%index)) cycle
            places = [places, place_t(site%interval, site%place)]
         end associate
      end do
   end function broken_places

   !> Nodes where the judge's steps end, with its states: `everywhere`, or in the pieces that it found to be off.
   pure type(cuts_t) function judges_steps(self, program, grid, before_states, objection, ends, everywhere) result(cuts)
      type(attempt_t), intent(in) :: self
      type(transcription_t), intent(in) :: program
      real(wp), intent(in) :: grid(:), ends(:)
      integer, intent(in) :: before_states
      type(objection_t), intent(in) :: objection
      logical, intent(in) :: everywhere
      real(wp) :: start, length, fraction, latest, states(program%steps%shape%n_ode)
      integer :: k, first, last, piece, i

      last = 0
      piece = 2
      do k = 1, program%nodes - 1
         start = time_of(program%mesh(k), grid)
         length = duration_of(program%mesh(k), grid)
         first = last + 1
         last = last + count(objection%steps(first:) < start + length)
         if (last - first < least_adopted .or. length <= 0) cycle
         if (allocated(objection%gaps) .and. .not. everywhere) then
            piece = min(piece + count(ends(piece:) < start + length/2), size(ends))
            if (objection%gaps(piece) <= 1) cycle
         end if
         latest = 0
         do i = first, last, 1 + (last - first)/most_adopted
            fraction = (objection%steps(i) - start)/length
            if (min(fraction - latest, 1 - fraction) <= closest_cut) cycle
            latest = fraction
            states = (1 - fraction)*self%iterate%w(:size(states), k) + fraction*self%iterate%w(:size(states), k + 1)
            states(before_states + 1:) = objection%states(:, i)
            call cuts%add(k, fraction, states)
         end do
      end do
   end function judges_steps
end module dynowrap_shooting_remedies
