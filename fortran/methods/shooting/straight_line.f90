!> States on straight lines from their start to where the final conditions want them.
module dynowrap_straight_line
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_point_rows, only: at_end, point_rows_t
   use dynowrap_shooting_iterate, only: iterate_t
   use dynowrap_status, only: status_ok
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: bow, draw_lines

   !> Over all rows. One meets conditions on single states; for curved ones a rough point serves as well as any.
   integer, parameter :: sweeps = 10
contains
   !> Overwrite the states of a table that are not `kept`. Those on which no condition bears stay where they start.
   subroutine draw_lines(program, kept, table, moved, overshoots)
      type(transcription_t), intent(inout) :: program
      logical, intent(in) :: kept(:)
      real(wp), intent(inout) :: table(:, :)
      logical, intent(out) :: moved(size(kept))
      real(wp), intent(in), optional :: overshoots(:)  !! Shares of the way by which the ends may lie further.
      real(wp) :: column(program%steps%height), grid(size(table, 2)), weights(size(kept))
      type(iterate_t) :: iterate
      integer :: g, sweep, i

      grid = program%grid_of_table(table)
      iterate = program%base_iterate(table, grid)
      column = 0
      column(:program%n) = iterate%w(:program%n, size(iterate%nodes))
      where (.not. kept) column(:size(kept)) = table(:size(kept), 1)
      call program%write_data(iterate%nodes(size(iterate%nodes)), column)
      do sweep = 1, sweeps
         if (present(overshoots) .and. sweep == sweeps/2) then
            where (.not. kept) column(:size(kept)) = column(:size(kept)) + overshoots*(column(:size(kept)) - &
               table(:size(kept), 1))
         end if
         weights = merge(0.0_wp, merge(column(:size(kept))**2, 1.0_wp, abs(column(:size(kept))) > 1), kept)
         do g = 1, size(program%groups)
            if (program%groups(g)%place == at_end) call project(program%groups(g), weights, column)
         end do
         column(:size(kept)) = min(max(column(:size(kept)), program%bounds%stated(1, :)), program%bounds%stated(2, :))
      end do
      moved = .not. kept .and. column(:size(kept)) /= table(:size(kept), 1)
      do i = 1, size(kept)
         if (kept(i)) cycle
         table(i, :) = table(i, 1) + (column(i) - table(i, 1))*(grid - grid(1))/max(grid(size(grid)) - grid(1), &
            tiny(grid))
      end do
   end subroutine draw_lines

   !> Turn the lines into a detour: a state with a `lead` of up to 1 arrives early, and one with a negative lead late.
   pure subroutine bow(leads, table)
      real(wp), intent(in) :: leads(:)
      real(wp), intent(inout) :: table(:, :)
      real(wp) :: s(size(table, 2)), travel
      integer :: i

      do i = 1, size(leads)
         if (leads(i) == 0) cycle
         travel = table(i, size(s)) - table(i, 1)
         s = (table(i, :) - table(i, 1))/travel
         table(i, :) = table(i, :) + leads(i)*travel*s*(1 - s)
      end do
   end subroutine bow

   !> Onto the tangent of each broken row in turn, as in Kaczmarz's method.
   subroutine project(group, weights, column)
      type(point_rows_t), intent(inout) :: group
      real(wp), intent(in) :: weights(:)
      real(wp), intent(inout) :: column(:)
      real(wp) :: values(group%model%n_out), entries(size(group%model%rows)), slopes(size(weights)), move(size(weights))
      integer :: row, k, status
      logical :: is_stale

      is_stale = .true.
      do row = 1, size(values)
         if (is_stale) call group%model%sparse_jacobian(column(:group%model%n_in), values, entries, status)
         if (status /= status_ok) return
         slopes = 0
         do k = 1, size(entries)
            if (group%model%rows(k) /= row .or. group%model%columns(k) > size(slopes)) cycle
            slopes(group%model%columns(k)) = entries(k)
         end do
         move = (min(max(values(row), group%lower(row)), group%upper(row)) - values(row)) &
                *weights*slopes/sum(weights*slopes**2)
         is_stale = all_finite(move) .and. any(move /= 0)
         if (is_stale) column(:size(move)) = column(:size(move)) + move
      end do
   end subroutine project
end module dynowrap_straight_line
